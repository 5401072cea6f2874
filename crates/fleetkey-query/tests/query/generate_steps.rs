//! Random steps on each device. Each gives the columns of `r`, so any query can stand on any of them.

use rand::RngExt;

use crate::generate::Generator;

/// `#` is the step before, and each `@` an expression over its columns.
const STEPS: &str = "\
    SELECT * FROM # WHERE @;
    SELECT device, CAST(@ AS INTEGER) % 9 AS n, big, x, Tariff, day, @ AS u FROM #;
    SELECT DISTINCT device, CAST(n AS INTEGER) % 2 AS n, 0 AS big, 0.5 AS x, Tariff, NULL AS day, 1 AS u FROM #;
    SELECT MAX(device) AS device, COUNT(*) AS n, MAX(big) AS big, TOTAL(x) AS x, MIN(Tariff) AS Tariff,
        MAX(day) AS day, MIN(u) AS u FROM #;
    SELECT device, COUNT(u) AS n, MIN(big) AS big, MEDIAN(x) AS x, Tariff, MIN(day) AS day,
        group_concat(n ORDER BY n) AS u FROM # GROUP BY device, Tariff HAVING COUNT(*) < 4;
    SELECT device, rank() OVER w AS n, big, TOTAL(x) OVER w AS x, lag(Tariff) OVER w AS Tariff, day, u
        FROM # WINDOW w AS (PARTITION BY n % 2 ORDER BY day, x);
    SELECT * FROM # ORDER BY x DESC, @ LIMIT 1, 2;
    SELECT * FROM # UNION ALL SELECT * FROM v WHERE @;
    SELECT * FROM # EXCEPT SELECT * FROM r WHERE @;
    SELECT a.device, a.n, b.big, b.x, a.Tariff, b.day, a.u FROM # AS a JOIN r AS b USING (n);
    SELECT device, k AS n, big, x, kind AS Tariff, day, u FROM # LEFT JOIN h ON k = n;
    SELECT * FROM # AS a WHERE x >= (SELECT AVG(b.x) FROM r AS b WHERE b.Tariff IS a.Tariff);
    WITH RECURSIVE c(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM c WHERE i < 3)
        SELECT device, i AS n, big, x, Tariff, day, u FROM #, c WHERE i >= n";

/// What the outermost `SELECT` joins to the last step.
const JOINS: &str = "|||AS t|JOIN h ON home = device|LEFT JOIN h ON k = n|, h\
    |JOIN (VALUES ('a'), ('b'), ('1')) ON column1 = Tariff|NATURAL JOIN (SELECT DISTINCT n FROM v)";
const CONDITIONS: &str = "1|1|1|x > (SELECT MIN(x) FROM r)|n IN (SELECT k FROM h)\
    |NOT EXISTS (SELECT 1 FROM h AS o WHERE o.k = n)|(n, Tariff) NOT IN (VALUES (1, 'a'), (2, 'b'))";
const SCALARS: &str = "(SELECT COUNT(*) FROM r)|(SELECT k FROM h AS o WHERE o.k <= n)\
    |(SELECT CAST(MAX(o.n) AS INTEGER) FROM v AS o)";

/// What stands in a generated query for the names `source`, `kept` and `extra`.
pub struct Steps {
    with: String,
    from: String,
    condition: &'static str,
    scalar: &'static str,
    /// Whether `u` is an expression by now, and so has lost its column's affinity.
    pub computes_u: bool,
}

impl Steps {
    pub fn new(generator: &mut Generator) -> Self {
        let (mut common, mut last) = (Vec::new(), generator.pick("r|main.r|v").to_owned());
        let mut computes_u = false;
        for index in 0..generator.0.random_range(0..4) {
            let forms: Vec<_> = STEPS.split(';').collect();
            let form = forms[generator.0.random_range(0..forms.len())];
            computes_u |= form.contains("AS u");
            let mut fill = |c| match c {
                '#' => last.clone(),
                '@' => {
                    // A collation that a step declares leaves the device out, and a number is a position.
                    let mut scalars = std::iter::repeat_with(|| generator.scalar(2));
                    format!(
                        "coalesce({}, NULL)",
                        scalars.find(|one| !one.contains("COLLATE")).unwrap()
                    )
                }
                other => other.into(),
            };
            last = format!("({})", form.chars().map(&mut fill).collect::<String>());
            if generator.0.random_bool(0.5) {
                common.push(format!("s{index} AS {}{last}", generator.pick("|||MATERIALIZED ")));
                last = format!("s{index}");
            }
        }
        Self {
            with: if common.is_empty() {
                String::new()
            } else {
                format!("WITH {}", common.join(", "))
            },
            from: format!("{last} {}", generator.pick(JOINS)),
            condition: generator.pick(CONDITIONS),
            scalar: generator.pick(SCALARS),
            computes_u,
        }
    }

    /// The rows that one device gives the outermost `SELECT`.
    pub fn rows(&self, owner: usize) -> String {
        let Self { with, from, condition, scalar, .. } = self;
        format!(
            "{with} SELECT device, n, big, x, Tariff, day, u, {scalar} AS extra, 1 AS kept, \
             {owner} AS owner FROM {from} WHERE {condition}"
        )
    }

    /// A query over a table of those rows, as the fleet is asked it.
    pub fn query(&self, sql: &str) -> String {
        format!(
            "{} {}",
            self.with,
            self.fill(sql).replace("kept", self.condition).replace("source", &self.from)
        )
    }

    /// SQLite drops the parentheses around a column, which `extra` is in the reference alone.
    pub fn heading(&self, heading: &str) -> String {
        self.fill(heading).trim_matches(['(', ')']).into()
    }

    fn fill(&self, sql: &str) -> String {
        sql.replace("COUNT(DISTINCT owner)", "DEVICES()").replace("extra", self.scalar)
    }
}
