//! Modules that cannot run here. `watched.c` makes SoftHSM refuse what each of them refuses.

use std::process::Command;

use crate::bench::{Bench, MODULE, Outcome as _, PIN};
use crate::fleet::SEALED_IN;

const YUBIHSM: &[&str] = &["named-curve", "typed-mac", "private-first", "short-messages"];
const OP_TEE: &[&str] = &["named-curve", "gnu-curve"];
const OPENSC: &[&str] = &["no-eddsa", "no-hmac"];
const SE05X: &[&str] = &["no-eddsa", "one-object"];
const CLOUDHSM: &[&str] = &["no-eddsa", "modifiable"];

#[test]
#[ignore = "needs SoftHSM and a C compiler"]
fn ed25519_keys_are_made_and_loaded_in_each_spelling() {
    for quirks in [YUBIHSM, OP_TEE, &["numbered-curve"]] {
        let token = Quirky::new(quirks);
        token.make_and_load("", "");
        assert!(token.0.read("q/identity.pem").contains(ED25519_PUBLIC), "{quirks:?}");
        assert_eq!(token.secrets(), [SEALED_IN.lines().next().unwrap(); 2], "{quirks:?}");
        // The same objects, as SoftHSM spells them.
        token.0.run("device status --home dev");
    }
}

#[test]
#[ignore = "needs SoftHSM and a C compiler"]
fn a_limit_on_what_ed25519_signs_is_named_and_its_cure_works() {
    let token = Quirky::new(YUBIHSM);
    let grants: String = (0..100).map(|n| format!(" --allow table_{n:040}")).collect();
    let enrol = format!("authority add-querier q --home ca --out q{grants}");
    token.fleetkey("authority init --home ca --token pkcs11:object=ca").passes();
    token.fleetkey(&enrol).fails("bytes with Ed25519 (a YubiHSM 2 signs at most 3,134)");
    token
        .fleetkey("authority rollover --home ca --algorithm p256 --token pkcs11:object=2")
        .passes();
    token.fleetkey(&enrol).passes();
}

#[test]
#[ignore = "needs SoftHSM and a C compiler"]
fn a_card_with_no_hmac_and_no_ed25519_holds_an_authority_and_nothing_else() {
    let token = Quirky::new(OPENSC);
    let init = "authority init --home ca --preshared --token pkcs11:object=ca";
    token.fleetkey(&format!("{init} --algorithm ed25519")).fails("does not sign with Ed25519");
    token.fleetkey(init).passes();
    token.fleetkey("authority add-class a --home ca --out a.class --algorithm p256").passes();
    token.fleetkey("authority add-class u --units 9 --home ca --out u.class").passes();
    token.fleetkey("authority rollover --home ca --token pkcs11:object=next").passes();
    token.0.run("class unit 1 --class u.class --out 1.unit");
    for needs_mac in [
        "authority add-querier q --home ca --out q",
        "class load --class a.class",
        "device init --class 1.unit --home dev",
    ] {
        let label = &needs_mac[..1];
        let line = format!("{needs_mac} --token pkcs11:object={label}");
        token.fleetkey(&line).fails(&format!("object={label}: the token has no MAC secret"));
    }
    assert!(!token.0.path("dev").exists() && !token.0.inspect("unit").contains("MAC"));
}

#[test]
#[ignore = "needs SoftHSM and a C compiler"]
fn where_a_label_holds_one_object_none_is_replaced() {
    let token = Quirky::new(SE05X);
    token.make_and_load("--algorithm p256", "-key;mac-object={}-mac");
    let enrol = "authority add-querier r --home ca --out r --token pkcs11:object=r";
    token.fleetkey(enrol).fails("mac-object=");
    token.fleetkey(&format!("{enrol};mac-object=r-mac")).passes();
    token.fleetkey("class load --class a.class --token pkcs11:object=b").fails("holds one object");
    token.fleetkey("authority rollover --home ca --token pkcs11:object=ca").passes();
    token.fleetkey("authority renew --all --home ca").passes();
}

#[test]
#[ignore = "needs SoftHSM and a C compiler"]
fn refused_attributes_are_dropped_and_no_others() {
    let token = Quirky::new(CLOUDHSM);
    token.make_and_load("--algorithm p256", "");
    assert_eq!(token.secrets(), ["signing key: refused changes"; 2]);
}

#[test]
#[ignore = "needs SoftHSM and a C compiler"]
fn a_secret_that_reads_back_unfit_is_not_left_in_the_token() {
    let token = Quirky::new(&["named-curve", "no-wrap"]);
    token.0.write("class.key", include_str!("fixtures/synthetic.key"));
    let init = "authority init --home ca --token pkcs11:object=k";
    for (quirk, cause) in [("no-decrypt", "it turns CKA_DECRYPT on"), ("leaky", "can be extracted")]
    {
        token.0.write(quirk, "");
        token.fleetkey(init).fails(cause);
        token.fleetkey("class load --class class.key --token pkcs11:object=k").fails(cause);
        assert_eq!(token.0.inspect("unit"), "");
        std::fs::remove_file(token.0.path(quirk)).unwrap();
    }
    // A passing fault is no reason to ask for less.
    token.0.write("hiccup", "");
    token.fleetkey(init).fails("DeviceError");
    token.fleetkey(init).passes();
    assert_eq!(token.0.inspect("unit"), SEALED_IN);
}

#[test]
#[ignore = "needs SoftHSM, openssl and a C compiler"]
fn a_private_key_is_found_with_its_public_half_under_any_of_their_names() {
    let bench = Bench::with_tokens(&["card"]);
    for name in ["own", "other"] {
        bench.openssl(&format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=synthetic \
             -keyout {name}.key -outform der -out {name}.der"
        ));
    }
    let import = format!("--import own.key --token card --label private --id 01 --pin {PIN}");
    bench.command("softhsm2-util", &import).passes();
    let init = |name: &str| {
        let _ = std::fs::remove_dir_all(bench.path("ca"));
        let mut init = bench.fleetkey(&format!("authority init --home ca --token pkcs11:{name}"));
        init.env(MODULE, bench.watched_module());
        init
    };
    let finds = |names: [&str; 3]| {
        for name in names {
            init(name).passes();
            let found = bench.openssl("pkey -pubin -in ca/fleet.pem");
            assert_eq!(found, bench.openssl("pkey -pubout -in own.key"), "{name}");
            bench.run("authority list --home ca");
        }
    };
    bench.write("no-hmac", "");
    bench.inspect("card --rename public");
    finds(["object=private", "object=public", "id=%01"]);

    // The same id is no proof that two objects belong together.
    bench.inspect("card --certificate stray other.der");
    init("object=private").fails("no public key or certificate");
    bench.inspect("card --certificate certificate own.der");
    finds(["object=private", "object=certificate", "id=%01"]);
    assert_eq!(bench.inspect("card"), "signing key: refused changes");
    init("object=stray").fails("has no signing key");
    assert_eq!(bench.inspect("card").lines().count(), 1, "a key was made beside a certificate");
}

/// How every Ed25519 public key starts, in PEM.
const ED25519_PUBLIC: &str = "MCowBQYDK2Vw";

struct Quirky(Bench);

impl Quirky {
    fn new(quirks: &[&str]) -> Self {
        let bench = Bench::with_tokens(&["unit"]);
        quirks.iter().for_each(|quirk| bench.write(quirk, ""));
        Self(bench)
    }

    fn fleetkey(&self, line: &str) -> Command {
        let mut command = self.0.fleetkey(line);
        command.env(MODULE, self.0.watched_module());
        command
    }

    /// Loads a class, makes a querier's keys, and opens both homes. Each URI ends in `rest`, with
    /// the party's name for `{}`.
    fn make_and_load(&self, class_options: &str, rest: &str) {
        let token = |name| format!("--token pkcs11:object={name}{}", rest.replace("{}", name));
        for line in [
            "authority init --home ca",
            &format!("authority add-class a --home ca --out a.class {class_options}"),
            &format!("class load --class a.class --out a.public {}", token("a")),
            &format!("authority add-querier q --home ca --out q {}", token("q")),
            "device init --class a.public --home dev",
            "device status --home dev",
            "key list --home q",
        ] {
            self.fleetkey(line).passes();
        }
    }

    /// What the token says of each signing key. It must say the same of as many MAC secrets.
    fn secrets(&self) -> Vec<String> {
        let report = self.0.inspect("unit").replace("MAC secret", "signing key");
        let lines: Vec<_> = report.lines().map(String::from).collect();
        let (signing, macs) = lines.split_at(lines.len() / 2);
        assert_eq!(signing, macs);
        signing.into()
    }
}
