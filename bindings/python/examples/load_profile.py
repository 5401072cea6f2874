"""Draws the load profile of each tariff, from a fleet of 200 synthetic meters."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import fleetkey

# Made-up readings for a week: a morning and an evening peak, and heaters on the night tariff.
times = pd.date_range("2026-01-05", periods=7 * 48, freq="30min")
rows = pd.MultiIndex.from_product([range(200), times], names=["meter", "time"]).to_frame(
    index=False
)
rows["tariff"] = np.where(rows.meter % 3 == 0, "night", "flat")
hour = rows.time.dt.hour + rows.time.dt.minute / 60
usual = 0.12 + 0.15 * np.exp(-((hour - 8) ** 2) / 3) + 0.3 * np.exp(-((hour - 19) ** 2) / 8)
heating = np.where(rows.tariff == "night", 0.6 * np.exp(-((hour - 2.5) ** 2) / 4), 0)
rows["kwh"] = (usual + heating) * np.random.default_rng(0).lognormal(0, 0.4, len(rows))

# For a real fleet: fleetkey.Querier("grid", "https://relay.example").query(sql)
sql = """SELECT tariff, strftime('%H', time) + strftime('%M', time) / 60.0 AS hour,
                2 * AVG(kwh) AS kw
         FROM readings GROUP BY 1, 2"""
result = fleetkey.simulate(rows, sql, device_column="meter", min_group=10)
print(result.summary)

profile = result.to_pandas().pivot(index="hour", columns="tariff", values="kw")
axes = profile.plot(figsize=(7, 3), xticks=range(0, 25, 3), xlim=(0, 24), ylim=(0, None))
axes.set(xlabel="hour of the day", ylabel="mean load, kW")
axes.set_title(f"Load by tariff, over {result.coverage.devices} synthetic meters")
plt.savefig("load-profile.png", bbox_inches="tight", dpi=110)
