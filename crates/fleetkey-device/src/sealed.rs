//! Sealed files: age files whose one recipient is a querier key.
//!
//! The stanza is `-> fleetkey 1 FLEET QUERIER EXCHANGE EPOCH HEADER`, and its body is the file key,
//! sealed under the querier key. A host streams such files through the `age` crate. That crate needs
//! `std`, so a file that is in memory is read here, by version 1 of age's specification.

use alloc::string::{String, ToString};
use alloc::vec::Vec;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD_NO_PAD as BASE64;
use chacha20poly1305::ChaCha20Poly1305;
use chacha20poly1305::aead::AeadInOut as _;
use fleetkey_core::keys::{KeyName, QuerierKey};
use fleetkey_core::{Error as Protocol, FleetId, KeyId};
use hkdf::Hkdf;
use hmac::{Hmac, KeyInit as _, Mac as _};
use sha2::Sha256;
use zeroize::{Zeroize as _, Zeroizing};

pub const STANZA: &str = "fleetkey";
const VERSION: u32 = 1;
const WHAT: &str = "sealed file";
const MALFORMED: Protocol = Protocol::Malformed { what: WHAT };
const ALTERED: Protocol = Protocol::Undecryptable { what: WHAT };

const MAGIC: &str = "age-encryption.org/v1\n";
const FOOTER: &[u8] = b"\n--- ";
/// The header must end within this many bytes. fleetkey's own take about 600.
const MAX_HEADER_BYTES: usize = 2 << 10;
const MAC_CHARACTERS: usize = 43;
const CHUNK: usize = 64 << 10;
const TAG: usize = 16;

/// Which key a file is sealed under.
#[derive(Clone, Copy, Debug)]
pub struct Address {
    pub fleet: FleetId,
    pub querier: KeyId,
    pub name: KeyName,
}

/// A sealed file, of which nothing is authenticated yet.
pub(crate) struct File<'a> {
    pub address: Address,
    wrapped_key: Vec<u8>,
    /// What `mac` covers.
    header: &'a [u8],
    mac: Vec<u8>,
    nonce: &'a [u8; 16],
    payload: &'a [u8],
}

impl Address {
    pub fn arguments(&self) -> Vec<String> {
        let KeyName { exchange, epoch, header } = self.name;
        let fields: [&dyn ToString; 6] =
            [&VERSION, &self.fleet, &self.querier, &exchange, &epoch, &header];
        fields.map(ToString::to_string).into()
    }

    pub fn parse(arguments: &[&str]) -> Result<Self, Protocol> {
        fn field<T: core::str::FromStr>(text: &str) -> Result<T, Protocol> {
            text.parse().or(Err(Protocol::Malformed { what: WHAT }))
        }
        match (field(arguments.first().copied().unwrap_or_default())?, arguments) {
            (VERSION, [_, fleet, querier, exchange, epoch, header]) => Ok(Self {
                fleet: field(fleet)?,
                querier: field(querier)?,
                name: KeyName {
                    exchange: field(exchange)?,
                    epoch: field(epoch)?,
                    header: field(header)?,
                },
            }),
            (VERSION, _) => Err(Protocol::Malformed { what: WHAT }),
            (version, _) => Err(Protocol::Version { what: WHAT, version }),
        }
    }
}

impl<'a> File<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Protocol> {
        let mut windows = bytes.windows(FOOTER.len()).take(MAX_HEADER_BYTES);
        let end = windows.position(|text| text == FOOTER).ok_or(MALFORMED)?;
        let stanzas = str::from_utf8(&bytes[..end]).ok().and_then(|text| text.strip_prefix(MAGIC));

        let mut lines = stanzas.ok_or(MALFORMED)?.split('\n');
        let arguments = lines
            .find_map(|line| line.strip_prefix("-> ")?.strip_prefix(STANZA)?.strip_prefix(' '));
        let arguments: Vec<_> = arguments.ok_or(MALFORMED)?.splitn(8, ' ').collect();
        let body: String = lines.take_while(|line| !line.starts_with("-> ")).collect();

        let cut_short = Protocol::Truncated { what: WHAT };
        let (header, rest) = bytes.split_at(end + FOOTER.len() - 1);
        let Some(([b' ', mac @ .., b'\n'], rest)) = rest.split_at_checked(MAC_CHARACTERS + 2)
        else {
            return Err(cut_short);
        };
        let (nonce, payload) = rest.split_first_chunk().ok_or(cut_short)?;
        let decode = |text: &[u8]| BASE64.decode(text).or(Err(MALFORMED));
        let (wrapped_key, mac) = (decode(body.as_bytes())?, decode(mac)?);
        Ok(Self { address: Address::parse(&arguments)?, wrapped_key, header, mac, nonce, payload })
    }

    /// Writes the content to the start of `output`, and returns its size. On failure it leaves none.
    pub fn open(&self, key: &QuerierKey, output: &mut [u8]) -> Result<usize, Protocol> {
        let file_key = key.unwrap_file_key(&self.wrapped_key).or(Err(ALTERED))?;
        let mac = Hmac::<Sha256>::new_from_slice(&*derive(&file_key, &[], b"header")?);
        mac.or(Err(ALTERED))?.chain_update(self.header).verify_slice(&self.mac).or(Err(ALTERED))?;

        let chunks = self.payload.len().div_ceil(CHUNK + TAG).max(1);
        let size = self.payload.len().checked_sub(chunks * TAG);
        let (size, limit) = (size.ok_or(Protocol::Truncated { what: WHAT })?, output.len());
        let output =
            output.get_mut(..size).ok_or(Protocol::TooLarge { what: WHAT, size, limit })?;
        let cipher = ChaCha20Poly1305::new((&*derive(&file_key, self.nonce, b"payload")?).into());
        let open_chunk = |(index, chunk): (usize, &[u8])| {
            // Only a file with no content has an empty chunk.
            let (body, tag) =
                chunk.split_last_chunk::<TAG>().filter(|_| index == 0 || chunk.len() > TAG)?;
            let plain = output.get_mut(index * CHUNK..)?.get_mut(..body.len())?;
            plain.copy_from_slice(body);
            let mut nonce = [0; 12];
            nonce[3..11].copy_from_slice(&(index as u64).to_be_bytes());
            nonce[11] = (index + 1 == chunks).into();
            cipher.decrypt_inout_detached(&nonce.into(), &[], plain.into(), tag.into()).ok()
        };
        if self.payload.chunks(CHUNK + TAG).enumerate().try_for_each(open_chunk).is_none() {
            output.zeroize();
            return Err(ALTERED);
        }
        Ok(size)
    }
}

fn derive(file_key: &[u8], salt: &[u8], label: &[u8]) -> Result<Zeroizing<[u8; 32]>, Protocol> {
    let mut key = Zeroizing::new([0; 32]);
    Hkdf::<Sha256>::new(Some(salt), file_key).expand(label, &mut *key).or(Err(ALTERED))?;
    Ok(key)
}
