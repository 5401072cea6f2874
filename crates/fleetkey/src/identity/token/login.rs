//! From a URI to a session that is logged in.
//!
//! In PKCS#11 both initialisation and login belong to the whole process, and closing a token's last
//! session logs out. So each module is loaded once, and each token has one session, which all homes
//! and threads share and which stays open. Reopening a home then costs no login.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fs::File;
use std::io::{self, Read as _};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::error::{Error as Pkcs11Error, RvError};
use cryptoki::mechanism::MechanismType;
use cryptoki::session::{Session, SessionState, UserType};
use cryptoki::slot::{Slot, TokenInfo};
use cryptoki::types::RawAuthPin;
use sha2::{Digest as _, Sha256};
use zeroize::Zeroizing;

use super::{Result, Token, TokenFault};
use crate::error::printable;

const MODULE_VARIABLE: &str = "FLEETKEY_PKCS11_MODULE";
const PIN_VARIABLE: &str = "FLEETKEY_PIN";
const MAX_PIN_BYTES: usize = 1024;

/// A session runs one operation at a time.
pub(super) type Shared = Arc<Mutex<Session>>;

/// Locked for the whole of a login, so that no two threads try the same wrong PIN.
static MODULES: Mutex<BTreeMap<PathBuf, Module>> = Mutex::new(BTreeMap::new());

struct Module {
    library: Pkcs11,
    /// By serial number and label, which outlast a token's move to another slot.
    tokens: BTreeMap<(String, String), Login>,
}

#[derive(Default)]
struct Login {
    session: Option<Shared>,
    /// Hashes of the PINs that this token has refused.
    refused: Vec<[u8; 32]>,
}

/// A token that is logged in.
pub(super) struct Link {
    pub session: Shared,
    library: Pkcs11,
    slot: Slot,
}

impl Link {
    pub fn offers(&self, mechanism: MechanismType) -> Result<bool> {
        Ok(self.library.get_mechanism_list(self.slot)?.contains(&mechanism))
    }
}

pub(super) fn link(token: &Token) -> Result<Link> {
    let path = module_path(token)?;
    let mut modules = lock(&MODULES);
    let module = match modules.entry(path) {
        Entry::Occupied(known) => known.into_mut(),
        Entry::Vacant(new) => {
            let library = load(new.key())?;
            new.insert(Module { library, tokens: BTreeMap::new() })
        }
    };
    let (slot, info) = find(&module.library, token)?;
    let login =
        module.tokens.entry((info.serial_number().into(), info.label().into())).or_default();
    login.session.take_if(|session| !is_usable(&lock(session), slot, &info));
    let link =
        |session: &Shared| Link { session: session.clone(), library: module.library.clone(), slot };
    if let Some(session) = &login.session {
        return Ok(link(session));
    }
    let session = if info.write_protected() {
        module.library.open_ro_session(slot)?
    } else {
        module.library.open_rw_session(slot)?
    };
    if !is_usable(&session, slot, &info) {
        log_in(&session, token, &info, &mut login.refused)?;
    }
    Ok(link(login.session.insert(Arc::new(Mutex::new(session)))))
}

/// Nothing here is left half-changed by a panic, so a poisoned lock is still good.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Canonical, so that two spellings share one state and the loader searches nowhere.
fn module_path(token: &Token) -> Result<PathBuf> {
    let from_variable = || std::env::var_os(MODULE_VARIABLE).filter(|path| !path.is_empty());
    let path = token.module().map(PathBuf::from).or_else(|| from_variable().map(PathBuf::from));
    let path = path.ok_or(TokenFault::NoModule)?;
    path.canonicalize().map_err(|cause| unloadable(&path, &cause))
}

fn load(path: &Path) -> Result<Pkcs11> {
    let library = Pkcs11::new(path).map_err(|cause| unloadable(path, &cause))?;
    match library.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK)) {
        Ok(()) | Err(Pkcs11Error::Pkcs11(RvError::CryptokiAlreadyInitialized, _)) => Ok(library),
        Err(cause) => Err(unloadable(path, &cause)),
    }
}

fn unloadable(path: &Path, cause: &dyn std::error::Error) -> TokenFault {
    TokenFault::Module {
        path: printable(&path.to_string_lossy()),
        cause: printable(&cause.to_string()),
    }
}

/// The one token that matches. A PIN is never offered to a token that was merely the first.
fn find(library: &Pkcs11, token: &Token) -> Result<(Slot, TokenInfo)> {
    let about = library.get_library_info()?;
    let (mut matching, mut others) = (Vec::new(), Vec::new());
    for slot in library.get_slots_with_token()? {
        // A reader with an unreadable card in it must not hide the others.
        let (Ok(info), Ok(reader)) = (library.get_token_info(slot), library.get_slot_info(slot))
        else {
            continue;
        };
        let facts = [
            ("token", info.label()),
            ("serial", info.serial_number()),
            ("manufacturer", info.manufacturer_id()),
            ("model", info.model()),
            ("slot-id", &slot.id().to_string()),
            ("slot-description", reader.slot_description()),
            ("slot-manufacturer", reader.manufacturer_id()),
            ("library-manufacturer", about.manufacturer_id()),
            ("library-description", about.library_description()),
            ("library-version", &about.library_version().to_string()),
        ];
        let matches = facts
            .iter()
            .all(|(name, fact)| token.attribute(name).is_none_or(|asked| asked == fact.as_bytes()));
        if info.token_initialized() {
            if matches { &mut matching } else { &mut others }.push((slot, info));
        }
    }
    if matching.len() > 1 {
        return Err(TokenFault::SeveralTokens { matching: labels(&matching) });
    }
    matching.pop().ok_or_else(|| TokenFault::Missing { present: labels(&others) })
}

fn labels(tokens: &[(Slot, TokenInfo)]) -> String {
    let mut labels: Vec<_> = tokens.iter().map(|(_, info)| info.label()).collect();
    labels.sort_unstable();
    if labels.is_empty() { "none".into() } else { printable(&labels.join(", ")) }
}

/// False once the token has been pulled out or has logged out.
fn is_usable(session: &Session, slot: Slot, info: &TokenInfo) -> bool {
    session.get_session_info().is_ok_and(|now| {
        let is_user = matches!(now.session_state(), SessionState::RoUser | SessionState::RwUser);
        now.slot_id() == slot && (is_user || !info.login_required())
    })
}

fn log_in(
    session: &Session,
    token: &Token,
    info: &TokenInfo,
    refused: &mut Vec<[u8; 32]>,
) -> Result<()> {
    if info.user_pin_locked() {
        return Err(TokenFault::Locked);
    }
    // `refused` dies with the process, and a timer or a script starts one after another.
    if info.user_pin_final_try() {
        return Err(TokenFault::LastTry);
    }
    let place = printable(token.pin_source().unwrap_or(PIN_VARIABLE));
    let pin = match token.pin_source() {
        Some(file) => read_pin(Path::new(file)).map_err(|cause| TokenFault::PinSource {
            place: place.clone(),
            cause: cause.to_string(),
        })?,
        None => std::env::var_os(PIN_VARIABLE)
            .filter(|pin| !pin.is_empty())
            .map(|pin| Zeroizing::new(pin.into_encoded_bytes()))
            .ok_or(TokenFault::NoPin)?,
    };
    let hash = Sha256::digest(&pin[..]).into();
    if refused.contains(&hash) {
        return Err(TokenFault::WrongPin { place });
    }
    match session.login_with_raw(UserType::User, &RawAuthPin::new(Box::new(pin.to_vec()))) {
        Ok(()) | Err(Pkcs11Error::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => Ok(()),
        Err(Pkcs11Error::Pkcs11(RvError::PinLocked, _)) => Err(TokenFault::Locked),
        Err(Pkcs11Error::Pkcs11(
            RvError::PinIncorrect | RvError::PinInvalid | RvError::PinLenRange,
            _,
        )) => {
            refused.push(hash);
            Err(TokenFault::WrongPin { place })
        }
        Err(other) => Err(other.into()),
    }
}

/// The path may come from a key file, so it is not trusted to name anything small or finite.
fn read_pin(path: &Path) -> io::Result<Zeroizing<Vec<u8>>> {
    if !path.metadata()?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut pin = Zeroizing::new(Vec::with_capacity(2 * MAX_PIN_BYTES));
    File::open(path)?.take(MAX_PIN_BYTES as u64 + 1).read_to_end(&mut pin)?;
    let too_long = pin.len() > MAX_PIN_BYTES;
    while pin.pop_if(|byte| matches!(byte, b'\r' | b'\n')).is_some() {}
    if too_long || pin.is_empty() || pin.contains(&b'\n') {
        return Err(io::Error::other("it must hold one line, of 1 to 1,024 bytes"));
    }
    Ok(pin)
}
