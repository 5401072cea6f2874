//! The library's files: keys, class files, requests, certificates, sealed files, homes and the
//! authority's registry. Also PKCS#11 URIs, which are parsed and never opened.
//!
//! Input: a byte that picks the file, a byte that picks the form, and then the whole file (0), or
//! else what is inside it: one block of a PEM file, or the plaintext of a home's encrypted file.
//! The other files of its folder stay as they are in the library's frozen fixtures.
#![no_main]

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::{env, fs};

use fleetkey::authority::Terms;
use fleetkey::storage::{InMemory, Storage};
use fleetkey::*;
use fleetkey_core::vault::Vault;
use fleetkey_core::{DeviceId, Party, SoftKey};
use fleetkey_fuzz::{accepted, assert_printable, sow};
use pem::Pem;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../crates/fleetkey/tests/fixtures/v1");
const CHAIN: &[u8] = include_bytes!("../fixtures/chain.pem");
const ROOT: &[u8] = include_bytes!("../fixtures/root.pem");
/// A time at which those certificates are valid.
const NOW: Time = Time(1_900_000_000);
const TOKEN: &str = "FLEETKEY TOKEN";
const URI: &str = "pkcs11:token=My%20Token;id=%00%ff;object=a;type=private?pin-source=file:pin";

/// One file, and what reads it.
struct Subject {
    name: String,
    genuine: Vec<u8>,
    /// What seals it, in a home.
    vault: Option<Vault>,
    /// Asserts the reader's properties, and gives `None` if it refused the file.
    read: Box<Reader>,
}

type Reader = dyn Fn(&[u8]) -> Option<()> + Send + Sync;

static SUBJECTS: LazyLock<Vec<Subject>> = LazyLock::new(subjects);

libfuzzer_sys::fuzz_target!(init: sow(seeds), |data: &[u8]| {
    let [subject, form, bytes @ ..] = data else { return };
    let subject = &SUBJECTS[usize::from(*subject) % SUBJECTS.len()];
    if let Some(file) = subject.file(*form, bytes) {
        (subject.read)(&file);
    }
});

impl Subject {
    /// The file that an input stands for, unless it could make a key file name a PKCS#11 module.
    /// The library refuses such a file, but no fuzzed path may depend on that to go unloaded.
    fn file(&self, form: u8, bytes: &[u8]) -> Option<Vec<u8>> {
        let letters = bytes.iter().filter(|byte| byte.is_ascii_alphabetic());
        let letters: String = letters.map(|byte| char::from(byte.to_ascii_lowercase())).collect();
        let mut blocks = self.blocks();
        match (form, &self.vault) {
            (1.., Some(vault)) => Some(vault.seal(&self.name, bytes, &mut rand::rng())),
            (1.., None) if !blocks.is_empty() => {
                let at = usize::from(form - 1) % blocks.len();
                blocks[at] = Pem::new(blocks[at].tag(), bytes);
                (!letters.contains("module")).then(|| pem::encode_many(&blocks).into())
            }
            _ => (!letters.contains("fleetkeytoken")).then(|| bytes.to_vec()),
        }
    }

    fn blocks(&self) -> Vec<Pem> {
        pem::parse_many(&self.genuine).unwrap()
    }

    fn new(genuine: impl Into<Vec<u8>>, read: fn(&[u8]) -> Option<()>) -> Self {
        Self { name: String::new(), genuine: genuine.into(), vault: None, read: Box::new(read) }
    }
}

fn subjects() -> Vec<Subject> {
    assert!(env::var_os("FLEETKEY_PKCS11_MODULE").is_none(), "unset FLEETKEY_PKCS11_MODULE");
    let fleet = &folder("authority")["fleet.pem"];
    // SEC 1 with no public key, as `openssl ec -no_public` writes it.
    let sec1 = format!("30310201010420{}a00a06082a8648ce3d030107", "01".repeat(32));
    let mut all = vec![
        Subject::new(&fleet[..], |pem| {
            let fleet = accepted(fleet_from_pem(pem))?;
            assert_eq!(Fleet::from_bytes(&fleet.to_bytes()), Ok(fleet));
            Some(())
        }),
        Subject::new(armor("EC PRIVATE KEY", hex::decode(sec1).unwrap()), signing_key),
        Subject::new(leaf_key(), signing_key),
        Subject::new(fixture("meter.class"), class_file),
        Subject::new(fixture("preshared.class"), class_file),
        Subject::new(fixture("applicant.request"), request),
        Subject::new(fixture("sealed.age"), sealed_file),
        Subject::new(CHAIN, |chain| certificates(chain, ROOT)),
        Subject::new(ROOT, |root| certificates(CHAIN, root)),
        Subject::new(format!("{URI}&module-path=/absent"), uri),
    ];
    let stored = armor(TOKEN, minicbor::to_vec((1, URI)).unwrap());
    let public = pem::encode(&pem::parse_many(fleet).unwrap()[1]);
    all.push(Subject::new(stored + &public, |pem| {
        let keys = Keys::from_pem(pem);
        assert!(!keys.as_ref().is_ok_and(|keys| keys.token().is_some()), "a token was opened");
        let stopped = matches!(keys, Err(Error::Token { fault: TokenFault::NoModule, .. }));
        (accepted(keys).is_some() || stopped).then_some(())
    }));
    for name in ["authority", "preshared-authority"] {
        all.extend(each_file(folder(name), None, authority));
    }
    for name in ["device", "preshared-device", "querier"] {
        let files = folder(name);
        let vault = vault_of(&files["identity.pem"]);
        all.extend(each_file(files, Some(vault), home));
    }
    for subject in &all {
        assert!((subject.read)(&subject.genuine).is_some(), "a genuine file is refused");
    }
    all
}

fn signing_key(pem: &[u8]) -> Option<()> {
    let keys = accepted(Keys::with_signing_key(pem))?;
    let again = Keys::from_pem(keys.to_pem().unwrap().as_bytes()).unwrap();
    assert_eq!(again.public_key(), keys.public_key());
    Some(())
}

fn class_file(pem: &[u8]) -> Option<()> {
    let text = accepted(Identity::from_pem(pem))?.to_pem().unwrap();
    let identity = Identity::from_pem(text.as_bytes()).unwrap();
    assert_eq!(identity.to_pem().unwrap(), text);
    let storage = InMemory::default();
    let made = accepted(Device::init(storage.clone(), &identity))?.keys().unwrap();
    assert_eq!(Device::open(storage).unwrap().keys().unwrap(), made);
    Some(())
}

/// A request that is enrolled is the genuine one, since no other has a valid proof.
fn request(pem: &[u8]) -> Option<()> {
    static FILES: LazyLock<Folder> = LazyLock::new(|| folder("authority"));
    let request = accepted(Request::from_pem(pem))?;
    let mut authority = Authority::open(storage(&FILES)).unwrap();
    accepted(authority.enrol(&request, &Terms::class("applicant".parse().unwrap()), Ok))?;
    assert_eq!(request.to_pem().as_bytes(), fixture("applicant.request"));
    Some(())
}

fn sealed_file(file: &[u8]) -> Option<()> {
    static FILES: LazyLock<Folder> = LazyLock::new(|| folder("device"));
    let (file, mut plain) = (accepted(SealedFile::read(file))?, Vec::new());
    let mut home = Home::open(storage(&FILES)).unwrap();
    accepted(accepted(home.unlock(file, None))?.copy_to(&mut plain))?;
    assert_eq!(plain, b"synthetic");
    Some(())
}

/// A chain that is accepted starts with the genuine leaf, since no other has a valid signature.
fn certificates(chain: &[u8], roots: &[u8]) -> Option<()> {
    static REQUEST: LazyLock<(Fleet, Request)> = LazyLock::new(|| {
        let keys = Keys::with_signing_key(leaf_key().as_bytes()).unwrap();
        let fleet = fleet_from_pem(&folder("authority")["fleet.pem"]).unwrap();
        let request = Request::new(&fleet, &keys, "meter".parse().unwrap()).unwrap();
        (fleet, request)
    });
    let (fleet, request) = &*REQUEST;
    let [parsed, roots] = [chain, roots].map(|pem| accepted(Certificates::from_pem(pem)));
    accepted(request.check_chain(fleet, &parsed?, &roots?, NOW))?;
    // Text that only the library's lenient reader takes cannot be compared.
    if let Ok([leaf, _]) = pem::parse_many(chain).as_deref()
        && leaf.tag() == "CERTIFICATE"
    {
        assert_eq!(leaf.contents(), pem::parse(CHAIN).unwrap().contents());
    }
    Some(())
}

fn uri(text: &[u8]) -> Option<()> {
    let shown = accepted(str::from_utf8(text).ok()?.parse::<Token>())?.to_string();
    assert_printable(&shown);
    assert_eq!(shown.parse::<Token>().unwrap().to_string(), shown);
    Some(())
}

/// An authority that opens can be used, and opens again afterwards.
fn authority(storage: InMemory) -> Option<()> {
    let mut authority = accepted(Authority::open(storage.clone()))?;
    let meter: Name = "meter".parse().unwrap();
    accepted(authority.renew(std::slice::from_ref(&meter), Terms::VALID_FOR));
    if authority.fleet().is_preshared() {
        accepted(authority.add(Terms::class("new".parse().unwrap())));
    }
    if accepted(authority.revoke(&meter)).is_some() {
        let issued = Authority::open(storage).unwrap().issued();
        assert!(issued.iter().all(|one| one.revoked || one.name != meter));
    }
    Some(())
}

fn home(storage: InMemory) -> Option<()> {
    let home = accepted(Home::open(storage.clone()))?;
    accepted(home.keys());
    accepted(home.current_key(None));
    if home.role() == Role::Querier {
        let querier = Querier::try_from(home).unwrap();
        _ = (querier.exchanges(), querier.queries());
        return Some(());
    }
    let mut device = Device::try_from(home).unwrap();
    // The owner's errors may quote the owner's own text.
    _ = (device.tables(), device.sql("SELECT * FROM readings"));
    if accepted(device.opt_out(&"rival".parse().unwrap())).is_some() {
        assert_eq!(Device::open(storage).unwrap().opted_out(), device.opted_out());
    }
    Some(())
}

type Folder = BTreeMap<String, Vec<u8>>;

/// Each file of a folder, as read among the others.
fn each_file(
    files: Folder,
    vault: Option<Vault>,
    read: fn(InMemory) -> Option<()>,
) -> Vec<Subject> {
    let subject = |(name, genuine): (&String, &Vec<u8>)| {
        let (files, replaced) = (files.clone(), name.clone());
        Subject {
            name: name.clone(),
            genuine: genuine.clone(),
            vault: vault.clone().filter(|_| !name.ends_with(".pem")),
            read: Box::new(move |bytes| {
                let mut storage = storage(&files);
                storage.write(&replaced, bytes).unwrap();
                read(storage)
            }),
        }
    };
    files.iter().map(subject).collect()
}

/// The vault of a home with Ed25519 keys. Each value wanted is the end of its block.
fn vault_of(identity: &[u8]) -> Vault {
    let blocks = pem::parse_many(identity).unwrap();
    let block = |tag: &str| blocks.iter().find(|block| block.tag() == tag).unwrap().contents();
    let secret = |tag: &str| Secret::new(*block(tag).last_chunk().unwrap());
    let key =
        SoftKey::new(Algorithm::Ed25519, &secret("PRIVATE KEY"), secret("FLEETKEY MAC SECRET"));
    let (key, fleet) = (key.unwrap(), fleet_from_pem(identity).unwrap());
    let party = Party::new(&fleet, key.public_key().clone(), Arc::new(key));
    Vault::new(&party, &DeviceId(*block("FLEETKEY HOME").last_chunk().unwrap())).unwrap()
}

/// The synthetic Ed25519 key that the leaf of the chain certifies.
fn leaf_key() -> String {
    let der = format!("302e020100300506032b657004220420{}", "01".repeat(32));
    armor("PRIVATE KEY", hex::decode(der).unwrap())
}

fn armor(tag: &str, contents: Vec<u8>) -> String {
    pem::encode(&Pem::new(tag, contents))
}

fn storage(files: &Folder) -> InMemory {
    let mut storage = InMemory::default();
    files.iter().for_each(|(name, bytes)| storage.write(name, bytes).unwrap());
    storage
}

fn folder(name: &str) -> Folder {
    let files = fs::read_dir(format!("{FIXTURES}/{name}")).unwrap().map(|file| file.unwrap());
    files.map(|f| (f.file_name().into_string().unwrap(), fs::read(f.path()).unwrap())).collect()
}

fn fixture(name: &str) -> Vec<u8> {
    fs::read(format!("{FIXTURES}/{name}")).unwrap()
}

/// Each genuine file in each of its forms.
fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for (number, subject) in (0..).zip(&*SUBJECTS) {
        let mut forms = vec![subject.genuine.clone()];
        match &subject.vault {
            Some(vault) => {
                forms.push(vault.open(&subject.name, &subject.genuine).unwrap().to_vec())
            }
            None => forms.extend(subject.blocks().into_iter().map(Pem::into_contents)),
        }
        seeds.extend((0..).zip(forms).map(|(form, bytes)| [vec![number, form], bytes].concat()));
    }
    seeds
}
