#!/usr/bin/env python3
"""Checks the vectors' encodings against fleetkey.cddl. Needs zcbor, with cbor2 below 6."""

import json
import re
from pathlib import Path

import cbor2
import zcbor

HERE = Path(__file__).parent
VECTORS = HERE.parent / "crates/fleetkey-core/tests/vectors"
# The inputs of the other vectors, and the rule for each.
RULES = {
    "fleet": "charter",
    "bulletin": "bulletin",
    "announcement": "certified-announcement",
    "header": "signed-header",
    "slot": "proven-slot",
    "nonces": "contributions",
    "confirmations": "confirmations",
    "installation": "signed-installation",
    "posting": "certified-posting",
    "vault_key": "wrapped-key",
    "unit": "unit",
    "succession": "signed-succession",
}


def layers(rule: str, encoded: bytes) -> list[tuple[str, bytes]]:
    """zcbor does not enforce `.cbor`, so a signed message is checked one layer at a time."""
    if rule == "extended-posting":
        message = cbor2.loads(encoded)
        return [("extended-sign1", message), ("extended-payload", cbor2.loads(message).value[2])]
    if not rule.startswith("signed-"):
        return [(rule, encoded)]
    content, message = rule.removeprefix("signed-"), cbor2.loads(encoded)
    protected, _, payload, _ = cbor2.loads(message).value
    return [
        (f"sign1-{content}", message),
        ("algorithm", protected),
        (f"payload-{content}", payload),
    ]


def check(rule: zcbor.DataTranslator, encoded: bytes) -> None:
    rule.validate_str(encoded)
    try:
        rule.validate_str(cbor2.dumps(spoiled(cbor2.loads(encoded))))
    except zcbor.CddlValidationError:
        return
    raise AssertionError(f"the rule for {encoded.hex()} also matches a spoiled copy")


def without_generics(cddl: str) -> str:
    """zcbor has no generic rules, so each is written out for every content."""
    generic = re.compile(r"^\w+<content> = .*\n", re.MULTILINE)
    template, rest = "".join(generic.findall(cddl)), generic.sub("", cddl)
    copies = [template.replace("content", name) for name in re.findall(r"<(\w+)>", rest)]
    return re.sub(r"<(\w+)>", r"-\1", rest + "".join(copies))


def spoiled(value: object) -> object:
    """`value`, with a float in place of its last and deepest item."""
    if isinstance(value, cbor2.CBORTag):
        return cbor2.CBORTag(value.tag, spoiled(value.value))
    if isinstance(value, list) and value:
        return [*value[:-1], spoiled(value[-1])]
    return 0.5


if __name__ == "__main__":
    files = sorted(VECTORS.glob("documents*.json"))
    documents = [one for path in files for one in json.loads(path.read_text())["documents"]]
    examples = [(document["rule"], document["cbor"]) for document in documents]
    for path in sorted(VECTORS.glob("*.json")):
        given = json.loads(path.read_text()).get("input", {})
        examples += [(rule, given[field]) for field, rule in RULES.items() if field in given]
    cddl = without_generics((HERE / "fleetkey.cddl").read_text())
    # Labels in arrays mean nothing, and zcbor mistakes one that is also a rule's name for a key.
    cddl = re.sub(r"([\w-]+): ", r"\1-field: ", cddl)
    rules = zcbor.DataTranslator.from_cddl(cddl, default_max_qty=1000).my_types
    for rule, text in examples:
        for layer, encoded in layers(rule, bytes.fromhex(text)):
            check(rules[layer], encoded)
    print(f"{len(examples)} encodings match their rules, and their spoiled copies do not")
