//! The content of a home's `state` file. The home and both roles build on it, and it knows neither.

pub(crate) mod asked;
pub(crate) mod device;
pub(crate) mod led;
mod querier;
mod record;
pub(crate) mod tables;

use fleetkey_core::exchange::Memory;
use fleetkey_core::keys::KeyName;
use fleetkey_core::policy::Known;
use fleetkey_core::preshared::Installation;
use fleetkey_core::trust::{Bulletin, Credential, Name};
use fleetkey_core::vault::WrappedKey;
use fleetkey_core::{ExchangeId, KeyId, Signed};
use minicbor::{Decode, Encode};

pub(crate) use self::record::RecordId;

use self::device::DeviceState;
use self::querier::QuerierState;
use crate::{Enrolment, Result, storage};

#[derive(Encode, Decode)]
pub(crate) struct State {
    #[n(0)]
    pub bulletin: Bulletin,
    /// This party's newest credential.
    #[n(1)]
    pub credential: Signed<Credential>,
    /// What `credential` says, which stays readable after the key that signed it is retired. Its
    /// serial is then 0.
    #[n(2)]
    pub own: Credential,
    #[n(3)]
    pub installation: Option<Installation>,
    #[n(4)]
    pub memory: Memory,
    #[n(5)]
    pub keys: Vec<WrappedKey>,
    /// Epochs in which this party has a slot, and whose confirmation is not complete.
    #[n(6)]
    pub unconfirmed: Vec<KeyName>,
    #[n(7)]
    pub queriers: Vec<KnownQuerier>,
    /// Set from hearing of a newer revocation list until it has been fetched.
    #[n(8)]
    pub behind: bool,
    #[n(9)]
    pub device: DeviceState,
    #[n(10)]
    pub querier: QuerierState,
    /// The newer epochs that the last board listed, until their headers have been seen. Like
    /// `behind`, this is a relay's word: it can only stop sealing, and the next board replaces it.
    #[n(11)]
    pub awaited: Vec<(ExchangeId, u32)>,
    /// The exchanges on the last board, after those that have left it and still matter.
    #[cbor(n(12), default)]
    pub exchanges: Vec<Known>,
}

/// The newest credential seen of a querier, so that narrowed grants cannot be widened by replay.
#[derive(Encode, Decode)]
pub(crate) struct KnownQuerier {
    #[n(0)]
    pub id: KeyId,
    #[n(1)]
    pub name: Name,
    #[n(2)]
    pub serial: u64,
    #[n(3)]
    pub credential: Signed<Credential>,
}

impl State {
    pub fn new(enrolment: &Enrolment) -> Self {
        Self {
            bulletin: enrolment.trust.bulletin().clone(),
            credential: enrolment.papers.credential.clone(),
            own: Credential::clone(&enrolment.credential),
            installation: enrolment.installation.as_deref().cloned(),
            memory: Memory::default(),
            keys: Vec::new(),
            unconfirmed: Vec::new(),
            queriers: Vec::new(),
            behind: false,
            device: DeviceState::default(),
            querier: QuerierState::default(),
            awaited: Vec::new(),
            exchanges: Vec::new(),
        }
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        Ok(storage::decode_up_to(2, bytes, "home's state")?)
    }

    /// A build that knows only version 1 drops the fields that it does not know. So the state is of
    /// version 2 once it holds one that must not be dropped, and opens in either build until then.
    pub fn to_bytes(&self) -> Vec<u8> {
        let grown = self.device.needs_version_2() || self.querier.needs_version_2();
        storage::encode_as(if grown { 2 } else { 1 }, self)
    }

    /// What has been heard of exchange `id`, entered now if nothing had been.
    pub fn known_mut(&mut self, id: ExchangeId) -> &mut Known {
        let place = self.exchanges.iter().position(|known| known.id == id).unwrap_or_else(|| {
            self.exchanges.push(Known { id, ..Known::default() });
            self.exchanges.len() - 1
        });
        &mut self.exchanges[place]
    }
}
