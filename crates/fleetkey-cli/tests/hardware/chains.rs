//! Generated chains, put both to `openssl verify` and to the library.
//!
//! A chain is a leaf, a middle and an upper CA, and a root. A case is a list of changes to a sound
//! one, each written `PLACE NAME=VALUE`. Several places, as in `lmr`, make a case for each.

use std::collections::{BTreeMap, HashMap};

use fleetkey::{Certificates, Clock, Keys, Request};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom as _;
use rand::{RngExt as _, SeedableRng as _};

use crate::bench::{Bench, Outcome as _, armor, block, page};

const ACCEPTED: &[&str] = &[
    "l key=P-256",
    "l key=ed25519",
    "mr key=ed25519",
    "mr key=rsa2048",
    "m key=rsa2048 & l digest=sha512",
    "m key=rsa2048 & l padding=pss",
    "lm digest=sha384",
    "lmr digest=sha512",
    "m key=P-384",
    "m key=P-384 & l digest=sha512",
    "m key=P-521",
    "r key=P-521 & u digest=sha512",
    "m key=compressed",
    "r digest=sha1",
    "r forged=",
    "lm serial=0102030405060708090A0B0C0D0E0F101112131415161718",
    "lmr dates=20010101000000Z 99991231235959Z",
    "lmr certificatePolicies=critical,1.2.3.4",
    "m policyConstraints=critical,requireExplicitPolicy:0",
    "m policyMappings=critical,1.2.3.4:1.2.3.5",
    "m inhibitAnyPolicy=critical,0",
    "lm extendedKeyUsage=critical,emailProtection",
    "l crlDistributionPoints=critical,URI:http://crl.example/1",
    "lmr 1.2.3.4=ASN1:NULL",
    // The shape of a British smart meter's: no subject, a hardware module's name, and a policy.
    "l subject=/ & l subjectAltName=critical,otherName:1.3.6.1.5.5.7.8.4;SEQUENCE:module \
     & l certificatePolicies=critical,1.2.3.4 & m certificatePolicies=critical,1.2.3.4",
    "lr basicConstraints=",
    "lmr keyUsage=",
    "lr version=1",
    "m basicConstraints=CA:TRUE,pathlen:0",
    "u basicConstraints=CA:TRUE,pathlen:1",
    "r basicConstraints=CA:TRUE,pathlen:2",
    "u basicConstraints=CA:TRUE,pathlen:0 & m subject=/O=Synthetic/CN=u",
    "m subject=/O=Synthetic/CN=m m & m spelled=/O=SYNTHETIC/CN=M  m",
    "mr strings=MASK:0x800",
    "m strings=nombstr",
    "m extra=4",
];

const REFUSED: &[&str] = &[
    "lmu forged=",
    "m key=rsa2048 & l forged=",
    "m key=ed25519 & l forged=",
    "m key=P-384 & l digest=sha512 & l forged=",
    "m key=P-521 & l forged=",
    "lmu signer=stranger",
    "lmur dates=20010101000000Z 20020101000000Z",
    "lmur dates=22010101000000Z 22020101000000Z",
    "lmur 1.2.3.4=critical,ASN1:NULL",
    "l issuerAltName=critical,DNS:a.example",
    "mur basicConstraints=CA:FALSE",
    "mu basicConstraints=",
    "r basicConstraints= & r keyUsage= & r 1.2.3.4=ASN1:NULL",
    "m version=1",
    "mur keyUsage=digitalSignature",
    "ur basicConstraints=CA:TRUE,pathlen:0",
    "r basicConstraints=CA:TRUE,pathlen:1",
    "lmr basicConstraints=DER:0500",
    "lm keyUsage=DER:0500",
    "l extendedKeyUsage=DER:0500",
    "l subjectAltName=DER:0500",
    "lm nameConstraints=DER:0500",
    "mur spelled=/O=Synthetic/CN=other",
    "mu missing=",
];

/// Each constraint, permitted and excluded, is tried on the sound leaf and with each of its names.
const CONSTRAINTS: &[(&str, &[&str])] = &[
    (
        "dirName:synthetic",
        &[
            "l subject=/O=SYNTHETIC/OU=a/CN=l",
            "lm subject=/O=Other/CN=x",
            "l subject=/CN=l/O=Synthetic",
            "l subjectAltName=dirName:other",
        ],
    ),
    ("dirName:other", &["m subject=/O=Synthetic/CN=u & l subject=/O=Other/CN=l"]),
    (
        "DNS:a.example",
        &[
            "l subjectAltName=DNS:A.example",
            "l subjectAltName=DNS:b.a.example",
            "lm subjectAltName=DNS:ba.example",
            "l subjectAltName=DNS:a.example,DNS:b.example",
            "lm subject=/CN=b.example",
            "l subject=/CN=b.example & l subjectAltName=DNS:a.example",
        ],
    ),
    ("DNS:.a.example", &["l subjectAltName=DNS:a.example", "l subjectAltName=DNS:b.a.example"]),
    (
        "email:a.example",
        &[
            "l subjectAltName=email:x@a.example",
            "l subjectAltName=email:x@b.a.example",
            "l subject=/CN=l/emailAddress=x@b.example",
            "l subjectAltName=otherName:1.3.6.1.5.5.7.8.9;UTF8:x@b.example",
        ],
    ),
    (
        "email:x@a.example",
        &["l subjectAltName=email:x@A.example", "l subjectAltName=email:X@a.example"],
    ),
    (
        "IP:192.0.2.0/255.255.255.128",
        &[
            "l subjectAltName=IP:192.0.2.7",
            "l subjectAltName=IP:192.0.2.200",
            "l subjectAltName=IP:::1",
        ],
    ),
    ("RID:1.2.3.4", &["l subjectAltName=RID:1.2.3.4"]),
];

/// What only OpenSSL accepts, under the words with which the docs list it.
const STRICTER: &[(&str, &[&str])] = &[
    ("leaf that is a CA", &["l basicConstraints=CA:TRUE"]),
    ("lacks `digitalSignature`", &["l keyUsage=keyAgreement"]),
    ("leaf whose key is neither", &["l key=P-384", "l key=rsa2048"]),
    ("SHA-1 or SHA-224", &["lm digest=sha1", "l digest=sha224"]),
    ("RSA below 2,048 bits", &["m key=rsa1024"]),
    ("other curves", &["m key=ed448", "m key=brainpoolP256r1"]),
    ("salt", &["m key=rsa2048 & l padding=pss-max"]),
    ("more than 6 intermediates", &["m extra=5"]),
    (
        "constraint on URIs",
        &["m nameConstraints=permitted;URI:a.example & l subjectAltName=URI:http://a.example/"],
    ),
    ("critical Netscape", &["l nsCertType=critical,client", "l noCheck=critical,yes"]),
];

/// What only fleetkey accepts.
const LAXER: &[(&str, &[&str])] = &[
    ("not self-signed", &["r signer=stranger"]),
    ("key identifiers", &["m subjectKeyIdentifier=0102"]),
];

const MIXTURES: usize = 60;

#[test]
#[ignore = "needs openssl"]
fn chains_are_judged_as_by_openssl_but_for_what_the_docs_list() {
    let mut judges = Judges::new();
    let (mut verdicts, mut wrong) = (Vec::new(), Vec::new());
    let mut compare = |case: String, expected: Option<[bool; 2]>| {
        let (theirs, ours) = judges.judge(&case);
        let verdict = [theirs.is_ok(), ours.is_ok()];
        if verdict != expected.unwrap_or([verdict[0]; 2]) {
            wrong.push(format!("{case}\n  openssl: {theirs:?}\n  fleetkey: {ours:?}"));
        }
        verdicts.push(verdict);
    };
    let (accepted, refused) = (expand(ACCEPTED), expand(REFUSED));
    accepted.iter().for_each(|case| compare(case.clone(), Some([true; 2])));
    refused.iter().for_each(|case| compare(case.clone(), Some([false; 2])));
    for (constraint, names) in CONSTRAINTS {
        for name in expand(&[names, &["l key=P-256"][..]].concat()) {
            for (place, kind) in [("u", "permitted"), ("r", "excluded")] {
                let rule = format!("{place} nameConstraints=critical,{kind};{constraint}");
                compare(format!("{rule} & {name}"), None);
            }
        }
    }
    let manual = page("docs/hardware.md");
    for (differences, verdict) in [(STRICTER, [true, false]), (LAXER, [false, true])] {
        for (words, cases) in differences {
            assert!(manual.contains(words), "the docs do not list: {words}");
            expand(cases).into_iter().for_each(|case| compare(case, Some(verdict)));
        }
    }
    let mut rng = StdRng::seed_from_u64(1);
    let mixable = |case: &&String| !case.contains("extra") && !case.contains("subject=");
    let accepted: Vec<_> = accepted.iter().filter(mixable).collect();
    for _ in 0..MIXTURES {
        let mut parts: Vec<_> = accepted.sample(&mut rng, 3).map(|case| case.as_str()).collect();
        parts.extend(refused.choose(&mut rng).filter(|_| rng.random_bool(0.4)).map(String::as_str));
        compare(parts.join(" & "), None);
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));

    let count = |verdict| verdicts.iter().filter(|one| **one == verdict).count();
    let [both, neither] = [[true; 2], [false; 2]].map(count);
    let (all, apart) = (verdicts.len(), verdicts.len() - both - neither);
    let figures =
        format!("{all} generated chains: both accept {both}, both refuse {neither}, and {apart}");
    assert!(manual.replace('\n', " ").contains(&figures), "the docs should say: {figures}");
}

fn expand(cases: &[&str]) -> Vec<String> {
    let each = |case: &&str| {
        let (places, rest) = case.split_once(' ').unwrap();
        places.chars().map(|place| format!("{place} {rest}")).collect::<Vec<_>>()
    };
    cases.iter().flat_map(each).collect()
}

/// One certificate: its extensions, and the [`SETTINGS`].
type Plan = BTreeMap<String, String>;

/// `spelled` is its subject as the certificate below names it, and `extra` adds CAs above it.
const SETTINGS: [&str; 14] = [
    "place", "key", "subject", "spelled", "strings", "digest", "padding", "dates", "serial",
    "version", "signer", "forged", "missing", "extra",
];

fn plan(place: &str) -> Plan {
    let (basic, usage) = match place {
        "l" => ("CA:FALSE", "critical,digitalSignature"),
        _ => ("critical,CA:TRUE", "critical,keyCertSign"),
    };
    let subject = format!("/O=Synthetic/CN={place}");
    let settings = [
        ("place", place),
        ("key", "P-256"),
        ("subject", &subject),
        ("basicConstraints", basic),
        ("keyUsage", usage),
    ];
    settings.into_iter().map(|(name, value)| (name.into(), value.into())).collect()
}

fn plans(case: &str) -> Vec<Plan> {
    let mut chain = Vec::from(["l", "m", "u", "r"].map(plan));
    for change in case.split(" & ") {
        let (place, setting) = change.split_once(' ').unwrap();
        let (name, value) = setting.split_once('=').unwrap();
        chain["lmur".find(place).unwrap()].insert(name.into(), value.into());
    }
    let extra = chain[1].remove("extra").map_or(0, |count| count.parse().unwrap());
    chain.splice(2..2, (0..extra).map(|number| plan(&format!("extra{number}"))));
    chain
}

struct Judges {
    bench: Bench,
    /// The file of each certificate that has been issued, by its plan and its issuer's.
    issued: HashMap<(Plan, Option<Plan>), String>,
}

impl Judges {
    fn new() -> Self {
        let bench = Bench::new();
        bench.run("authority init --home ca");
        Self { bench, issued: HashMap::new() }
    }

    /// OpenSSL's verdict, and ours.
    fn judge(&mut self, case: &str) -> (Result<(), String>, Result<(), String>) {
        let plans = plans(case);
        let mut chain = Vec::new();
        for (at, own) in plans.iter().enumerate().filter(|(_, own)| !own.contains_key("missing")) {
            let mut issuer = plans.get(at + 1).map(as_issuer);
            if let Some(signer) = own.get("signer") {
                issuer.get_or_insert(plan(signer)).insert("place".into(), signer.clone());
                issuer.as_mut().unwrap().insert("key".into(), "P-256".into());
            }
            let file = self.issue(own, issuer);
            let mut der = block(&self.bench.read(&file), "CERTIFICATE");
            *der.last_mut().unwrap() ^= u8::from(own.contains_key("forged"));
            chain.push(armor("CERTIFICATE", &der));
        }
        let (root, chain) = (chain.pop().unwrap(), chain.concat());
        self.bench.write("root.pem", &root);
        self.bench.write("chain.pem", &chain);
        let line = "verify -trusted root.pem -untrusted chain.pem chain.pem";
        let ran = self.bench.command("openssl", line).output().unwrap();
        let theirs = ran.status.success().then_some(());
        let ours = self.check(&plans[0], &chain, &root).map_err(|error| error.to_string());
        (theirs.ok_or_else(|| String::from_utf8_lossy(&ran.stderr).into()), ours)
    }

    fn check(&self, leaf: &Plan, chain: &str, root: &str) -> fleetkey::Result<()> {
        let fleet = fleetkey::fleet_from_pem(self.bench.read("ca/fleet.pem").as_bytes())?;
        let keys = Keys::with_signing_key(self.bench.read(&self.key(leaf)).as_bytes())?;
        let [chain, root] = [chain, root].map(|pem| Certificates::from_pem(pem.as_bytes()));
        let request = Request::new(&fleet, &keys, "a".parse().unwrap())?;
        request.check_chain(&fleet, &chain?, &root?, Clock::default().now())
    }

    fn issue(&mut self, own: &Plan, issuer: Option<Plan>) -> String {
        let mut own = own.clone();
        own.retain(|name, _| !["forged", "spelled"].contains(&name.as_str()));
        if let Some(file) = self.issued.get(&(own.clone(), issuer.clone())) {
            return file.clone();
        }
        let signer = match &issuer {
            Some(issuer) => format!("-cert {}", self.issue(issuer, None)),
            None => "-selfsign".into(),
        };
        let (key, issuer_key) = (self.key(&own), self.key(issuer.as_ref().unwrap_or(&own)));
        let get = |name, usual| own.get(name).map_or(usual, String::as_str);
        let is_extension = |name: &str, value: &str| !SETTINGS.contains(&name) && !value.is_empty();
        let extensions = own.iter().filter(|(name, value)| is_extension(name, value));
        let extensions: String =
            extensions.map(|(name, value)| format!("{name}={value}\n")).collect();
        let (file, bench) = (format!("{}.pem", self.issued.len()), &self.bench);
        bench.write("index", "");
        let serial = own.get("serial").cloned();
        bench.write("serial", serial.unwrap_or(format!("{:04X}", 0x1000 + self.issued.len())));
        bench.write(
            "ca.conf",
            format!(
                "[ca]\ndefault_ca=it\n[it]\ndatabase=index\nserial=serial\nnew_certs_dir=.\n\
                 unique_subject=no\npolicy=any\nstring_mask={}\n[any]\n\
                 [synthetic]\nO=Synthetic\n[other]\nO=Other\n\
                 [module]\nkind=OID:1.2.3.4\nnumber=FORMAT:HEX,OCT:0102030405060708\n\
                 [extensions]\n{extensions}",
                get("strings", "utf8only")
            ),
        );
        let (from, until) =
            get("dates", "20010101000000Z 22010101000000Z").split_once(' ').unwrap();
        let padding = match get("padding", "") {
            _ if !issuer_key.contains("rsa") => "",
            "pss" => "-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:digest",
            "pss-max" => "-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:max",
            _ => "",
        };
        let extensions = if own.contains_key("version") { "" } else { "-extensions extensions" };
        let line = format!(
            "ca -batch -notext -preserveDN -config ca.conf -in {key}.csr -keyfile {issuer_key} \
             {signer} {extensions} {padding} -md {} -startdate {from} -enddate {until} -out {file}",
            get("digest", "sha256")
        );
        bench.command("openssl", &line).args(["-subj", &own["subject"]]).passes();
        self.issued.insert((own, issuer), file.clone());
        file
    }

    /// Makes the key and its request on first use.
    fn key(&self, plan: &Plan) -> String {
        let (kind, file) = (plan["key"].as_str(), format!("{}-{}.key", plan["place"], plan["key"]));
        if !self.bench.path(&file).exists() {
            let options = match (kind, kind.strip_prefix("rsa")) {
                (_, Some(bits)) => format!("rsa -pkeyopt rsa_keygen_bits:{bits}"),
                ("ed25519" | "ed448", _) => kind.into(),
                ("compressed", _) => "ec -pkeyopt group:P-256".into(),
                _ => format!("ec -pkeyopt group:{kind}"),
            };
            self.bench.openssl(&format!("genpkey -algorithm {options} -out {file}"));
            if kind == "compressed" {
                self.bench
                    .write(&file, self.bench.openssl(&format!("ec -in {file} -conv_form {kind}")));
            }
            self.bench
                .openssl(&format!("req -new -key {file} -subj /CN=synthetic -out {file}.csr"));
        }
        file
    }
}

/// A sound CA with this one's key and name, since OpenSSL does not issue under every flawed one.
fn as_issuer(flawed: &Plan) -> Plan {
    let mut sound = plan(&flawed["place"]);
    sound.insert("key".into(), flawed["key"].clone());
    sound.insert("subject".into(), flawed.get("spelled").unwrap_or(&flawed["subject"]).clone());
    sound
}
