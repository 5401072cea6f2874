//! Enrolment from chains that OpenSSL made, and OpenSSL reading our files.

use std::process::Command;

use crate::bench::{Bench, Outcome as _, PIN, armor, block};

const ED25519: &str = "-algorithm ed25519";
const P256: &str = "-algorithm ec -pkeyopt ec_paramgen_curve:P-256";
const P384: &str = "-algorithm ec -pkeyopt ec_paramgen_curve:P-384";
const RSA: &str = "-algorithm rsa -pkeyopt rsa_keygen_bits:2048";

const CA: &str = "basicConstraints=critical,CA:TRUE\nkeyUsage=critical,keyCertSign";
const LEAF: &str = "basicConstraints=CA:FALSE\nkeyUsage=critical,digitalSignature";

const VALID: &str = "-days 2";
const EXPIRED: &str = "-startdate 20010101000000Z -enddate 20020101000000Z";
const FUTURE: &str = "-startdate 22010101000000Z -enddate 22020101000000Z";

#[test]
#[ignore = "needs openssl"]
fn a_good_chain_enrols_whatever_its_issuers_keys() {
    for (root, middle, leaf) in
        [(RSA, P384, P256), (P384, RSA, ED25519), (ED25519, P256, P256), (P256, ED25519, ED25519)]
    {
        let maker = Maker::with_keys(Bench::new(), root, middle, leaf);
        maker.issue("leaf", "middle", &format!("{LEAF}\nextendedKeyUsage=emailProtection"), VALID);
        maker.enrol("a", "leaf.key").passes();
        maker.0.run("device init --class a.key --credential a.credential --home dev");
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_flaw_in_any_certificate_is_named() {
    let maker = Maker::new();
    let no_signing = "basicConstraints=CA:TRUE\nkeyUsage=digitalSignature";
    let flaws = [
        ("leaf", LEAF, EXPIRED, "expired at 2002"),
        ("leaf", LEAF, FUTURE, "not valid until 2201"),
        ("leaf", CA, VALID, "put the leaf first"),
        ("leaf", "keyUsage=keyAgreement", VALID, "digitalSignature"),
        ("leaf", "1.2.3.4=critical,ASN1:NULL", VALID, "critical extension 1.2.3.4"),
        ("middle", CA, EXPIRED, "expired at 2002"),
        ("middle", "basicConstraints=CA:FALSE", VALID, "an issuer in it is not a CA"),
        ("middle", no_signing, VALID, "keyCertSign"),
        ("root", CA, EXPIRED, "the root has expired"),
        ("root", CA, FUTURE, "not valid yet"),
        ("root", "basicConstraints=CA:FALSE", VALID, "the root is not a CA"),
        ("root", no_signing, VALID, "keyCertSign"),
        ("root", "basicConstraints=CA:TRUE,pathlen:0", VALID, "the root's path length"),
    ];
    for (name, extensions, dates, cause) in flaws {
        let (file, issuer) =
            (format!("{name}.pem"), if name == "leaf" { "middle" } else { "root" });
        let sound = maker.0.read(&file);
        maker.issue(name, issuer, extensions, dates);
        maker.enrol("a", "leaf.key").fails(cause);
        maker.0.write(&file, sound);
    }
    assert_eq!(maker.0.run("authority list --json --home ca"), "[]");

    // A renewed root serves beside its expired self.
    let renewed = maker.0.read("root.pem");
    maker.issue("root", "root", CA, EXPIRED);
    maker.0.write("root.pem", maker.0.read("root.pem") + &renewed);
    maker.enrol("a", "leaf.key").passes();
}

#[test]
#[ignore = "needs openssl"]
fn an_intermediates_path_length_counts() {
    let maker = Maker::new();
    maker.key("upper", P256);
    for (length, is_enough) in [(0, false), (1, true)] {
        maker.issue("upper", "root", &format!("basicConstraints=CA:TRUE,pathlen:{length}"), VALID);
        maker.issue("middle", "upper", CA, VALID);
        maker.0.write("middle.pem", maker.0.read("middle.pem") + &maker.0.read("upper.pem"));
        let mut enrol = maker.enrol("a", "leaf.key");
        let _ = if is_enough { enrol.passes() } else { enrol.fails("an issuer's path length") };
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_wrong_root_is_refused_even_under_the_right_name() {
    let maker = Maker::new();
    maker.key("other", P256);
    maker.issue("other", "other", CA, VALID);
    // A root that the chain brings with it earns no trust.
    maker.0.write("middle.pem", maker.0.read("middle.pem") + &maker.0.read("root.pem"));
    maker.0.write("root.pem", maker.0.read("other.pem"));
    maker.enrol("a", "leaf.key").fails("does not lead to this root");
    maker.key("root", P256);
    maker.issue("root", "root", CA, VALID);
    maker.enrol("a", "leaf.key").fails("not its issuer's");
}

#[test]
#[ignore = "needs openssl"]
fn the_request_must_be_signed_by_the_leafs_key() {
    let maker = Maker::new();
    maker.enrol("a", "middle.key").fails("not signed by the key in the leaf");

    // It names the certified key, but its signature is not that key's.
    let mut enrol = maker.enrol("b", "leaf.key");
    let mut request = block(&maker.0.read("b.request"), "FLEETKEY REQUEST");
    *request.last_mut().unwrap() ^= 1;
    maker.0.write("b.request", armor("FLEETKEY REQUEST", &request));
    enrol.fails("signature");

    maker.key("leaf", P384);
    maker.issue("leaf", "middle", LEAF, VALID);
    maker.enrol("c", "middle.key").fails("neither Ed25519 nor P-256");
}

#[test]
#[ignore = "needs openssl"]
fn a_revoked_key_stays_revoked_in_another_encoding() {
    let maker = Maker::new();
    maker.enrol("a", "leaf.key").passes();
    maker.0.run("authority revoke a --home ca");
    let public = || maker.0.openssl("x509 -in leaf.pem -noout -pubkey");
    let before = public();
    maker.0.openssl("ec -in leaf.key -conv_form compressed -out compressed.key");
    maker.0.write("leaf.key", maker.0.read("compressed.key"));
    maker.issue("leaf", "middle", LEAF, VALID);
    assert!(public().len() < before.len());
    maker.enrol("b", "leaf.key").fails("is revoked");
}

#[test]
#[ignore = "needs openssl"]
fn files_of_certificates_are_bounded_and_no_option_is_ignored() {
    let maker = Maker::new();
    let mut enrol = maker.enrol("a", "leaf.key");
    let leaf = maker.0.read("leaf.pem");
    for (chain, cause) in [
        (leaf.repeat(65), "64 certificates"),
        (leaf.clone() + &" ".repeat(1 << 20), "1 MiB"),
        (armor("CERTIFICATE", &block(&leaf, "CERTIFICATE")[..100]), "certificate 1 is damaged"),
        (String::new(), "no whole CERTIFICATE"),
        (leaf, "no intermediate is missing"),
    ] {
        maker.0.write("chain.pem", chain);
        enrol.fails(cause);
    }
    for options in [
        "--request a.request --chain chain.pem",
        "--request a.request --root root.pem",
        "--chain chain.pem --root root.pem",
        "--chain chain.pem --root root.pem --signing-key leaf.key",
    ] {
        maker
            .0
            .fleetkey(&format!("authority add-class a --home ca --out a.out {options}"))
            .fails("Usage");
    }
}

#[test]
#[ignore = "needs openssl"]
fn der_files_and_the_keys_of_gnutls_are_read() {
    let maker = Maker::new();
    let der = |file: &str, label| block(&maker.0.read(file), label);
    // Synthetic keys from certtool, which writes a scalar whose top bit is set in 33 bytes.
    for (name, pem, label) in [
        ("sec1", include_str!("fixtures/synthetic-gnutls.key"), "EC PRIVATE KEY"),
        ("pkcs8", include_str!("fixtures/synthetic-gnutls-pkcs8.key"), "PRIVATE KEY"),
    ] {
        assert!(block(pem, label).windows(3).any(|start| start == [0x04, 33, 0]));
        maker.0.write("leaf.key", pem);
        maker.0.write("leaf.der", block(pem, label));
        for form in ["key", "der"] {
            maker.enrol(&format!("{name}-{form}"), &format!("leaf.{form}"));
            let public = |file: &str| maker.0.openssl(&format!("pkey -pubout -in {file}"));
            assert_eq!(public(&format!("{name}-{form}.key")), public("leaf.key"));
        }
    }
    maker.issue("leaf", "middle", LEAF, VALID);
    let mut enrol = maker.enrol("a", "leaf.der");
    let chain = [der("leaf.pem", "CERTIFICATE"), der("middle.pem", "CERTIFICATE")].concat();
    maker.0.write("root.pem", der("root.pem", "CERTIFICATE"));
    maker.0.write("chain.pem", &chain[..chain.len() - 1]);
    enrol.fails("certificate 2 is damaged");
    maker.0.write("chain.pem", chain);
    enrol.passes();
}

#[test]
#[ignore = "needs openssl"]
fn the_work_that_a_chain_causes_is_bounded() {
    let maker = Maker::new();
    let list =
        |form: &str| Vec::from_iter((0..70).map(|n| format!("{form}:{n}.example"))).join(",");
    maker.issue("leaf", "middle", &format!("subjectAltName={}", list("DNS")), VALID);
    maker.issue(
        "middle",
        "root",
        &format!("{CA}\nnameConstraints={}", list("permitted;DNS")),
        VALID,
    );
    maker.enrol("a", "leaf.key").fails("cannot be compared");

    // Each of these is the issuer of every other.
    maker.issue("middle", "middle", CA, VALID);
    maker.0.write("middle.pem", maker.0.read("middle.pem").repeat(63));
    maker.enrol("a", "leaf.key").fails("certificate chain is refused");
}

#[test]
#[ignore = "needs openssl"]
fn the_algorithm_outside_the_signed_part_must_be_the_one_inside() {
    let maker = Maker::new();
    let mut leaf = block(&maker.0.read("leaf.pem"), "CERTIFICATE");
    let ecdsa_with_sha256 = [0x2a, 0x86, 0x48, 0xce, 0x3d, 4, 3, 2];
    let outside = leaf.windows(8).rposition(|bytes| bytes == ecdsa_with_sha256).unwrap();
    leaf[outside + 7] = 3;
    maker.0.write("leaf.pem", armor("CERTIFICATE", &leaf));
    maker.enrol("a", "leaf.key").fails("not its issuer's");
}

#[test]
#[ignore = "needs SoftHSM and openssl"]
fn a_certified_key_that_came_in_a_token_is_enrolled() {
    for leaf in [P256, ED25519] {
        let maker = Maker::with_keys(Bench::with_tokens(&["chip"]), P256, P256, leaf);
        let import = format!("--import leaf.key --token chip --label k --id 01 --pin {PIN}");
        maker.0.command("softhsm2-util", &import).passes();
        maker.enrol_from("a", "--token pkcs11:object=k;id=%01").passes();
        maker.0.run("device init --class a.key --credential a.credential --home dev");
        assert_eq!(
            maker.0.openssl("pkey -pubin -in a.key"),
            maker.0.openssl("pkey -pubout -in leaf.key")
        );
    }
}

#[test]
#[ignore = "needs openssl"]
fn openssl_reads_our_key_files_and_fleet_pem() {
    for (algorithm, name) in [("ed25519", "ED25519"), ("p256", "P-256")] {
        let bench = Bench::new();
        bench.run(&format!("authority init --home ca --algorithm {algorithm}"));
        bench
            .run(&format!("authority add-class a --home ca --out a.class --algorithm {algorithm}"));
        bench.run("device init --class a.class --home dev");
        let public = |file| bench.openssl(&format!("pkey -pubout -in {file}"));
        assert_eq!(public("ca/authority-0.pem"), bench.openssl("pkey -pubin -in ca/fleet.pem"));
        assert_eq!(public("a.class"), public("dev/identity.pem"));
        assert!(bench.openssl("pkey -in a.class -noout -text_pub").contains(name));
    }
}

/// A synthetic manufacturer's root, middle and leaf, beside an authority.
struct Maker(Bench);

impl Maker {
    fn new() -> Self {
        Self::with_keys(Bench::new(), P256, P256, P256)
    }

    fn with_keys(bench: Bench, root: &str, middle: &str, leaf: &str) -> Self {
        bench.run("authority init --home ca");
        bench.write(
            "ca.conf",
            "[ca]\ndefault_ca=it\n[it]\ndatabase=index\nnew_certs_dir=.\nrand_serial=yes\n\
             default_md=sha256\npolicy=any\n[any]\ncommonName=supplied\n",
        );
        let maker = Self(bench);
        for (name, key, issuer, extensions) in [
            ("root", root, "root", CA),
            ("middle", middle, "root", CA),
            ("leaf", leaf, "middle", LEAF),
        ] {
            maker.key(name, key);
            maker.issue(name, issuer, extensions, VALID);
        }
        maker
    }

    fn key(&self, name: &str, kind: &str) {
        self.0.openssl(&format!("genpkey {kind} -out {name}.key"));
    }

    /// Through `openssl ca`, the one subcommand that takes dates in every version.
    fn issue(&self, name: &str, issuer: &str, extensions: &str, dates: &str) {
        self.0.write("index", "");
        self.0.write("extensions", extensions);
        self.0.openssl(&format!("req -new -key {name}.key -subj /CN=synthetic-{name} -out csr"));
        let signer =
            if name == issuer { "-selfsign".into() } else { format!("-cert {issuer}.pem") };
        self.0.openssl(&format!(
            "ca -batch -config ca.conf -in csr -keyfile {issuer}.key {signer} -extfile extensions {dates} -out {name}.pem"
        ));
    }

    fn enrol(&self, name: &str, key: &str) -> Command {
        self.enrol_from(name, &format!("--signing-key {key}"))
    }

    /// Makes the request unless it is there, and returns the authority's command.
    fn enrol_from(&self, name: &str, source: &str) -> Command {
        if !self.0.path(&format!("{name}.request")).exists() {
            self.0.run(&format!(
                "class request {name} --fleet ca/fleet.pem --key-out {name}.key --out {name}.request {source}"
            ));
        }
        self.0.write("chain.pem", self.0.read("leaf.pem") + &self.0.read("middle.pem"));
        self.0.fleetkey(&format!(
            "authority add-class {name} --home ca --request {name}.request --chain chain.pem --root root.pem --out {name}.credential"
        ))
    }
}
