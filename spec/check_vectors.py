#!/usr/bin/env python3
"""A fleetkey device for the X25519 suite, written from docs/specification.md.

It replays the test vectors, valid and invalid, to show that the specification is enough to
interoperate. It is not for real use: it wipes no secret, and leaves out the strict Ed25519 rules
and the checks that no vector reaches. Needs cbor2, a cryptography that has HPKE, and PyNaCl for
XChaCha20-Poly1305.
"""

import hashlib
import hmac
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import cbor2
from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives import hashes, hpke, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, utils, x25519
from cryptography.hazmat.primitives.kdf.hkdf import HKDF, HKDFExpand
from nacl.bindings import crypto_aead_xchacha20poly1305_ietf_decrypt
from nacl.exceptions import CryptoError

VECTORS = Path(__file__).parent.parent / "crates/fleetkey-core/tests/vectors"
CLASS, QUERIER = 1, 2
QUERIER_KEY = 1
WRAPPED, CONFIRMED = 2, 3
MAX_BYTES = {"credential": 16_384, "revocations": 4_254_096, "query": 135_168, "outcome": 8 << 20}
P256_ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551

Json = dict[str, Any]


class Refused(Exception):
    """A check failed. The argument is its error code."""


class Verified(NamedTuple):
    content: list[Any]
    digest: bytes


class Device:
    """One device, set up from a vector's input. `trace` collects its intermediate values."""

    def __init__(self, given: Json) -> None:
        self.given = given
        self.now: int = given.get("now", 0)
        _, self.authority, self.suite, self.is_preshared = self.read("fleet")
        self.fleet = bytes(32)
        self.fleet = self.hash("fleet id", self.raw("fleet"))
        self.trace: Json = {"fleet_id": self.fleet}
        if "unit" not in given:
            self.id = self.key_id(public_key(given["algorithm"], self.raw("signing_secret")))
            self.trace["class_id"] = self.id

        # Section 3, Update, for a device that holds nothing yet.
        rollovers, revocations = padded(self.read("bulletin"), 2)
        for generation, rollover in enumerate(rollovers, 1):
            stated, self.authority = self.verify(rollover, "rollover", self.authority).content
            require(stated == generation, "replayed")
        self.list_number, self.revoked = 0, []
        if revocations:
            held = self.verify(revocations, "revocations", self.authority).content
            self.list_number, _, self.revoked = held

    def exchange(self) -> Json:
        """Section 4: Announce, then Open."""
        credential, message = self.read("announcement")
        querier = self.admit(credential, QUERIER)
        terms, exchange = self.verify(message, "announcement", querier)
        _, kind, suite, mode, closes, announced_list, _ = terms
        require(suite == self.suite, "wrong-suite")
        require(self.now < closes, "expired")
        require(announced_list <= self.list_number, "missing-revocations")

        leader = querier
        if kind != QUERIER_KEY:
            require(self.read("leader") is not None, "not-leader")
            leader = self.admit(self.read("leader"), CLASS)
        header, h = self.verify(self.read("header"), "header", leader)
        named, epoch, root, count, revocation, _, expires, check = header[:8]
        z_0, querier_slot, parties = padded(header[8:], 3)
        require(named == exchange, "replayed")
        require(epoch > 0 and count > 0, "invalid")
        require(revocation >= announced_list and expires <= closes, "invalid")
        present = [field is not None for field in (z_0, querier_slot, parties)]
        require(present == [mode != WRAPPED, kind == QUERIER_KEY, mode == CONFIRMED], "invalid")
        require(count <= (4096 if mode == CONFIRMED else 250_000), "too-large")
        require(self.now < expires, "expired")
        require(revocation <= self.list_number, "missing-revocations")
        for name, *_ in self.read("memory"):
            require(name[:2] != [exchange, epoch] or name[2] == h, "fork")

        slot, index, path = self.read("slot")
        owner, z_i, encapsulation, locked = slot
        leaf = sha256(b"\0" + cbor2.dumps(slot))
        require(owner == self.id, "wrong-slot")
        require(merkle_root(leaf, index, count, path) == root, "bad-path")
        if mode == WRAPPED:
            info = self.frame("wrapped slot", exchange, u32(epoch), self.id)
            r = self.hpke_open(info, encapsulation, locked)
        else:
            r_i = self.mac("share secret", exchange)
            secret = x25519.X25519PrivateKey.from_private_bytes(r_i)
            x_i = secret.exchange(x25519.X25519PublicKey.from_public_bytes(z_0))
            require(z_i == secret.public_key().public_bytes_raw(), "wrong-share")
            mask = self.kdf(x_i, "slot mask", exchange, u32(epoch), self.id, z_0, z_i)
            r = xor(locked, mask)
            share = self.sign("share", [exchange, self.id, z_i])
            self.trace.update(r_i=r_i, x_i=x_i, mask=mask, share=share)
        key = epoch_key = self.kdf(r, "epoch key", root, exchange, u32(epoch))
        require(self.kdf(key, "check") == check, "bad-check")

        if mode == CONFIRMED:
            key = self.confirm(epoch_key, h, parties)
        self.trace.update(exchange_id=exchange, header_digest=h, leaf=leaf)
        self.trace.update(r=r, epoch_key=epoch_key, key=key)
        export = self.kdf(key, "export", b"example") if kind == QUERIER_KEY else None
        return {"fingerprint": self.fingerprint(key), "export_example": export}

    def confirm(self, rho: bytes, h: bytes, parties: bytes) -> bytes:
        """Section 4, Confirm, for a late device."""
        nonces, confirmations = self.read("nonces"), self.read("confirmations")
        listed = b"".join(party for party, _ in nonces)
        require(self.hash("parties", listed) == parties, "bad-transcript")
        require([self.id, self.mac("nonce secret", h)] in nonces, "bad-transcript")
        self.trace["rho"] = []
        for _, nonce in nonces:
            rho = self.kdf(xor(rho, self.hash("one way", nonce)), "chain v0")
            self.trace["rho"].append(rho)
        expected = [h, self.hash("transcript", cbor2.dumps(nonces)), self.kdf(rho, "chain v1")]
        require(len(confirmations) == len(nonces), "bad-transcript")
        for (party, _), (credential, message) in zip(nonces, confirmations, strict=True):
            key = self.verify(credential, "credential", self.authority).content[3]
            require(self.key_id(key) == party, "bad-transcript")
            require(self.verify(message, "confirmation", key).content == expected, "bad-transcript")
        return self.kdf(rho, "chain v2")

    def preshared(self) -> Json:
        """Section 6."""
        require(self.is_preshared, "invalid")
        _, enc, sealed = self.verify(
            self.read("installation"), "installation", self.authority
        ).content
        secrets = self.hpke_open(self.frame("preshared wrap", self.id), enc, sealed)
        device_key, root = secrets[:32], secrets[32:]
        querier_key = self.kdf(root, "preshared querier key", self.raw("querier"))
        self.trace.update(root=root, querier_key=querier_key, device_key=device_key)

        def shown(owner: bytes, key: bytes) -> list[bytes]:
            d = self.hash("preshared id", owner)
            return [cbor2.dumps([d, 0, d]), self.fingerprint(key)]

        return {
            "querier_key": shown(self.raw("querier"), querier_key),
            "device_key": shown(b"", device_key),
        }

    def query(self) -> Json:
        """Sections 7 and 8, under the preshared keys."""
        names = {kind: cbor2.loads(name) for kind, (name, _) in self.preshared().items()}
        k_q, k_t, device = self.trace["querier_key"], self.trace["device_key"], self.raw("device")
        credential, message = self.read("posting")
        querier = self.admit(credential, QUERIER)
        posting, q = self.verify(message, "query", querier)
        salt, querier_key, device_key, revocation, bounds, token_hash, sealed = posting
        size, deadline, expires, count = padded(bounds, 4)
        require(256 <= size <= 1 << 20 and count != 0 and deadline <= expires, "invalid")
        require(self.now < expires, "expired")
        require(revocation <= self.list_number, "missing-revocations")
        require(querier_key == names["querier_key"], "invalid")
        require(self.key_id(querier) == self.raw("querier"), "invalid")
        text_key = self.kdf(k_q, "query text", salt)
        sql = unseal_padded(text_key, sealed).decode()
        require(device_key == names["device_key"], "invalid")
        token = self.kdf(k_q, "upload token", salt)
        assert self.hash("token hash", token) == token_hash

        parcel_key, outcome_key = self.kdf(k_t, "parcel key", q), self.kdf(k_q, "outcome key", q)
        credential, message = cbor2.loads(unseal_padded(outcome_key, self.raw("outcome")))
        signer = self.admit(credential, CLASS, clock=False)
        answered, outcome = self.verify(message, "outcome", signer).content
        require(answered == q, "replayed")
        self.trace.update(query_id=q, text_key=text_key)
        self.trace.update(parcel_key=parcel_key, outcome_key=outcome_key)

        vault = self.mac("vault secret", device)
        name, stored, owner = padded(self.read("vault_key"), 3)
        stored_key = unseal(self.kdf(vault, "vault key", cbor2.dumps([name, owner])), stored)
        return {
            "sql": sql,
            "token": token,
            "tag": self.kdf(k_t, "answer tag", q, device)[:16],
            "merged": merge(parcel_key, [bytes.fromhex(text) for text in self.given["parcels"]]),
            "outcome": outcome,
            "file_key": unseal(self.kdf(k_q, "file key"), self.raw("wrapped_file_key")),
            "record": unseal(self.kdf(vault, "vault record", b"example"), self.raw("vault_record")),
            "stored_key": self.fingerprint(stored_key),
        }

    def handover(self) -> Json:
        """Section 9, Take."""
        own_class, number, generation, _, path = self.read("unit")
        succession = self.verify(self.read("succession"), "succession", self.authority).content
        its_class, later, key_id, revocation, page_height, _, (maker, signature), _ = succession
        endorsed = verifies(maker, signature, self.frame("endorsement", u32(later), key_id))
        require(endorsed and self.key_id(maker) == its_class, "bad-signature")
        require(its_class == own_class and later > generation, "replayed")
        require(revocation <= self.list_number, "missing-revocations")
        page = self.raw("page")
        masks = {page[at : at + 5]: page[at + 5 : at + 37] for at in range(0, len(page), 37)}

        key, stepped = None, []
        for height, s in enumerate(path):
            for _ in range(later - 1 - generation):
                s = self.kdf(s, "node step")
            if mask := masks.get(u32(number >> height << height) + bytes([height])):
                pad = self.kdf(s, "handover mask", key_id)
                key = xor(mask, pad)
                self.trace.update(node_secret=s, pad=pad, class_key=key)
            stepped.append(self.kdf(s, "node step"))
        if key is None:
            raise Refused("unit-left-out")
        signing, mac = self.kdf(key, "class signing key"), self.kdf(key, "class mac secret")
        require(self.key_id(public_key("ed25519", signing)) == key_id, "undecryptable")
        self.trace.update(signing_secret=signing, mac_secret=mac)
        unit = cbor2.dumps([own_class, number, later, key, stepped])
        return {"page": number >> page_height, "key": key_id, "unit": unit}

    def admit(self, credential: bytes, role: int, clock: bool = True) -> bytes:
        """Section 3, Admit. Returns the member's public key."""
        content = self.verify(credential, "credential", self.authority).content
        _, its_role, _, key, not_before, not_after = content[:6]
        require(its_role == role, "wrong-role")
        require(self.key_id(key) not in self.revoked, "revoked")
        require(not clock or not_before <= self.now, "too-early")
        require(not clock or self.now < not_after, "credential-expired")
        return key

    def verify(self, message: bytes, label: str, key: bytes) -> Verified:
        """Section 2, Verify."""
        require(len(message) <= MAX_BYTES.get(label, 4096), "too-large")
        try:
            protected, _, payload, signature = cbor2.loads(message).value
        except cbor2.CBORDecodeEOF:
            raise Refused("truncated") from None
        require(sign1(protected, payload, signature) == message, "malformed")
        version, hint, content = cbor2.loads(payload)
        require(version == 1, "version")
        require(hint == self.fleet[:4], "wrong-fleet")
        require(
            protected == (b"\xa1\x01\x27" if len(key) == 32 else b"\xa1\x01\x26"), "bad-signature"
        )
        signed = cbor2.dumps(["Signature1", protected, self.frame(label), payload])
        require(verifies(key, signature, signed), "bad-signature")
        require(cbor2.dumps([version, hint, content]) == payload, "malformed")
        return Verified(content, self.hash(label, payload, key))

    def sign(self, label: str, content: list[Any]) -> bytes:
        """Section 2. The vectors' P-256 signatures are those of RFC 6979."""
        secret, is_ed25519 = self.raw("signing_secret"), self.given["algorithm"] == "ed25519"
        protected = b"\xa1\x01\x27" if is_ed25519 else b"\xa1\x01\x26"
        payload = cbor2.dumps([1, self.fleet[:4], content])
        signed = cbor2.dumps(["Signature1", protected, self.frame(label), payload])
        if is_ed25519:
            signature = ed25519.Ed25519PrivateKey.from_private_bytes(secret).sign(signed)
        else:
            scheme = ec.ECDSA(hashes.SHA256(), deterministic_signing=True)
            r, s = utils.decode_dss_signature(p256_secret(secret).sign(signed, scheme))
            signature = r.to_bytes(32, "big") + min(s, P256_ORDER - s).to_bytes(32, "big")
        return sign1(protected, payload, signature)

    def hpke_open(self, info: bytes, encapsulation: bytes, sealed: bytes) -> bytes:
        """Opens with the standing key. The library lacks DeriveKeyPair (RFC 9180, 7.1.3)."""
        seed = self.trace["standing_secret"] = self.mac("standing secret")
        prefix = b"HPKE-v1KEM\x00\x20"
        prk = hmac.digest(b"", prefix + b"dkp_prk" + seed, "sha256")
        scalar = HKDFExpand(hashes.SHA256(), 32, b"\x00\x20" + prefix + b"sk").derive(prk)
        key = x25519.X25519PrivateKey.from_private_bytes(scalar)
        suite = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.CHACHA20_POLY1305)
        try:
            return suite.decrypt(encapsulation + sealed, key, info=info)
        except InvalidTag:
            raise Refused("undecryptable") from None

    # Section 1.

    def frame(self, label: str, *parts: bytes) -> bytes:
        head = f"fleetkey/1/{label}".encode(), self.fleet
        return b"".join(u32(len(part)) + part for part in head + parts)

    def hash(self, label: str, *parts: bytes) -> bytes:
        return sha256(self.frame(label, *parts))

    def kdf(self, key: bytes, label: str, *parts: bytes) -> bytes:
        return HKDF(hashes.SHA256(), 32, None, self.frame(label, *parts)).derive(key)

    def mac(self, label: str, *parts: bytes) -> bytes:
        return hmac.digest(self.raw("mac_secret"), self.frame(label, *parts), "sha256")

    def key_id(self, key: bytes) -> bytes:
        return self.hash("key id", key)[:16]

    def fingerprint(self, key: bytes) -> bytes:
        return self.kdf(key, "fingerprint")[:16]

    def raw(self, field: str) -> bytes:
        return bytes.fromhex(self.given[field])

    def read(self, field: str) -> Any:
        return cbor2.loads(self.raw(field))


def merge(key: bytes, parcels: list[bytes]) -> bytes:
    """Section 8: the contents of the authentic, disjoint parcels, joined."""
    opened = []
    for parcel in parcels:
        try:
            plain = unseal_padded(key, parcel)
        except Refused:
            continue
        opened.append(
            (int.from_bytes(plain[:16], "big"), int.from_bytes(plain[16:32], "big"), plain[32:])
        )
    end, merged = -1, b""
    for first, last, content in sorted(opened, key=lambda parcel: (parcel[0], -parcel[1])):
        if end < first <= last:
            end, merged = last, merged + content
    return merged


def merkle_root(node: bytes, index: int, count: int, path: bytes) -> bytes | None:
    """RFC 9162, 2.1.3.2."""
    last = count - 1
    if index > last:
        return None
    for at in range(0, len(path), 32):
        sibling = path[at : at + 32]
        if last == 0:
            return None
        if index & 1 or index == last:
            node = sha256(b"\1" + sibling + node)
            while index and not index & 1:
                index, last = index >> 1, last >> 1
        else:
            node = sha256(b"\1" + node + sibling)
        index, last = index >> 1, last >> 1
    return node if last == 0 else None


def unseal(key: bytes, sealed: bytes) -> bytes:
    try:
        return crypto_aead_xchacha20poly1305_ietf_decrypt(sealed[24:], None, sealed[:24], key)
    except CryptoError:
        raise Refused("undecryptable") from None


def unseal_padded(key: bytes, sealed: bytes) -> bytes:
    plain = unseal(key, sealed)
    return plain[4 : 4 + int.from_bytes(plain[:4], "big")]


def verifies(key: bytes, signature: bytes, signed: bytes) -> bool:
    try:
        if len(key) == 32:
            ed25519.Ed25519PublicKey.from_public_bytes(key).verify(signature, signed)
            return True
        r, s = int.from_bytes(signature[:32], "big"), int.from_bytes(signature[32:], "big")
        point = ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), key)
        point.verify(utils.encode_dss_signature(r, s), signed, ec.ECDSA(hashes.SHA256()))
        return s <= P256_ORDER // 2
    except InvalidSignature:
        return False


def public_key(algorithm: str, secret: bytes) -> bytes:
    if algorithm == "ed25519":
        return ed25519.Ed25519PrivateKey.from_private_bytes(secret).public_key().public_bytes_raw()
    form = serialization.Encoding.X962, serialization.PublicFormat.CompressedPoint
    return p256_secret(secret).public_key().public_bytes(*form)


def p256_secret(scalar: bytes) -> ec.EllipticCurvePrivateKey:
    return ec.derive_private_key(int.from_bytes(scalar, "big"), ec.SECP256R1())


def sign1(protected: bytes, payload: bytes, signature: bytes) -> bytes:
    return cbor2.dumps(cbor2.CBORTag(18, [protected, {}, payload, signature]))


def require(holds: bool, code: str) -> None:
    if not holds:
        raise Refused(code)


def padded(fields: list[Any], length: int) -> list[Any]:
    """Restores the absent fields at the end of a structure."""
    return fields + [None] * (length - len(fields))


def u32(number: int) -> bytes:
    return number.to_bytes(4, "big")


def sha256(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def xor(a: bytes, b: bytes) -> bytes:
    return bytes(x ^ y for x, y in zip(a, b, strict=True))


def replay(name: str, step: Callable[[Device], Json]) -> None:
    def as_json(value: Json) -> Json:
        return json.loads(json.dumps(value, default=bytes.hex))

    vector = json.loads((VECTORS / f"{name}.json").read_text())
    device = Device(vector["input"])
    assert as_json(step(device)) == vector["output"], name
    trace = as_json(device.trace)
    for field, value in vector["intermediate"].items():
        # Only the authority knows the seed.
        assert field == "seed" or trace[field] == value, (name, field)
    for case in vector["invalid"]:
        try:
            step(Device(vector["input"] | case["replace"]))
            code = "ok"
        except Refused as refusal:
            code = refusal.args[0]
        assert code == case["error"], (name, case["name"], code)
    print(f"{name}: agrees, and refuses {len(vector['invalid'])} invalid cases with their codes")


if __name__ == "__main__":
    for variant in "adaptive", "wrapped", "confirmed", "device-p256":
        replay(f"x25519-{variant}", Device.exchange)
    replay("x25519-preshared", Device.preshared)
    replay("query", Device.query)
    replay("handover", Device.handover)
