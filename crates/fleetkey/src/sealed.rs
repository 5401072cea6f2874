//! Sealed files: age files whose one recipient is a querier key.

use std::cell::RefCell;
use std::collections::HashSet;
use std::io::{self, BufReader, Read, Write};
use std::iter;

use age::secrecy::ExposeSecret as _;
use age::{DecryptError, Decryptor, EncryptError, Encryptor};
use age_core::format::{FileKey, Stanza};
use fleetkey_core::keys::{GroupKey, QuerierKey};
use fleetkey_core::{Error as Protocol, Fingerprint, Secret};
use fleetkey_device::internal::{Address, STANZA};

use crate::{Error, Result};

const WHAT: &str = "sealed file";
/// The header must end within this many bytes. fleetkey's own take about 600.
const MAX_HEADER_BYTES: u64 = 16 << 10;
/// The size of an age chunk.
const CHUNK: usize = 64 << 10;

/// A querier key that was current when it was taken from a [`Home`](crate::Home).
///
/// Take a new one for each job, so that a rekey or a revocation is noticed.
#[derive(Clone, Debug)]
pub struct Key {
    pub(crate) key: QuerierKey,
    pub(crate) address: Address,
}

/// A sealed file of which only the header has been read.
pub struct SealedFile<R> {
    start: Vec<u8>,
    rest: R,
    pub(crate) address: Address,
}

/// A sealed file whose key has been found. It needs its home no longer.
pub struct UnlockedFile<R>(age::stream::StreamReader<BufReader<io::Chain<io::Cursor<Vec<u8>>, R>>>);

impl Key {
    /// Streams `input` to `output` as a sealed file. Returns how many bytes were read.
    pub fn seal(&self, input: impl Read, output: impl Write) -> Result<u64> {
        let recipient = Recipient(self);
        let encryptor = Encryptor::with_recipients(iter::once(&recipient as _));
        let encryptor = encryptor.map_err(|cause| Error::Invalid(cause.to_string()))?;
        let mut writer = encryptor.wrap_output(output).map_err(writing)?;
        let size = copy(input, &mut writer, reading)?;
        writer.finish().and_then(|mut output| output.flush()).map_err(writing)?;
        Ok(size)
    }

    /// A secret for another program. Every holder gets the same one for the same `label`.
    pub fn export(&self, label: &str) -> Secret {
        self.key.export(label)
    }

    /// A public value to compare with other holders.
    pub fn fingerprint(&self) -> Fingerprint {
        GroupKey::Querier(self.key.clone()).fingerprint()
    }
}

impl<R: Read> SealedFile<R> {
    /// Reads the header. [`Home::unlock`](crate::Home::unlock) is the next step.
    pub fn read(mut input: R) -> Result<Self> {
        let mut start = Vec::new();
        input.by_ref().take(MAX_HEADER_BYTES).read_to_end(&mut start).map_err(reading)?;
        let decryptor = Decryptor::new_buffered(&start[..]).map_err(|cause| match cause {
            _ if !start.starts_with(b"age-encryption.org/") => Error::Invalid(
                "the input is not a sealed file; give what `fleetkey seal` wrote".into(),
            ),
            DecryptError::Io(_) if start.len() as u64 == MAX_HEADER_BYTES => Error::Invalid(
                "the header of the sealed file is longer than 16 KiB, so fleetkey did not write it"
                    .into(),
            ),
            DecryptError::Io(_) => Protocol::Truncated { what: WHAT }.into(),
            _ => Protocol::Malformed { what: WHAT }.into(),
        })?;
        // age shows its stanzas only to an identity, so one that opens nothing is sent to look.
        let probe = Probe::default();
        let _ = decryptor.decrypt(iter::once(&probe as _));
        let arguments = probe.0.take().ok_or_else(|| {
            Error::Invalid("this age file was not sealed by fleetkey; open it with age".into())
        })?;
        Ok(Self {
            address: Address::parse(&arguments.iter().map(String::as_str).collect::<Vec<_>>())?,
            start,
            rest: input,
        })
    }

    pub(crate) fn unlock(self, key: &QuerierKey) -> Result<UnlockedFile<R>> {
        let input = BufReader::with_capacity(CHUNK, io::Cursor::new(self.start).chain(self.rest));
        let reader = Decryptor::new_buffered(input)
            .and_then(|file| file.decrypt(iter::once(&Unwrapper(key) as _)));
        reader.map(UnlockedFile).or(Err(Protocol::Undecryptable { what: WHAT }.into()))
    }
}

impl<R: Read> UnlockedFile<R> {
    /// Streams the content to `output`, and returns its size.
    ///
    /// Each 64 KiB is authenticated before it is written, but only success shows that the file was
    /// whole. After an error, discard the output.
    pub fn copy_to(self, mut output: impl Write) -> Result<u64> {
        let size = copy(self.0, &mut output, |cause| match cause.kind() {
            io::ErrorKind::UnexpectedEof => Protocol::Truncated { what: WHAT }.into(),
            io::ErrorKind::InvalidData => {
                Error::Invalid("the sealed file was altered or cut short; get a whole copy".into())
            }
            _ => reading(cause),
        })?;
        output.flush().map_err(writing)?;
        Ok(size)
    }
}

struct Recipient<'a>(&'a Key);

impl age::Recipient for Recipient<'_> {
    fn wrap_file_key(
        &self,
        file_key: &FileKey,
    ) -> Result<(Vec<Stanza>, HashSet<String>), EncryptError> {
        let body = self.0.key.wrap_file_key(file_key.expose_secret(), &mut rand::rng());
        Ok((
            vec![Stanza { tag: STANZA.into(), args: self.0.address.arguments(), body }],
            HashSet::new(),
        ))
    }
}

struct Unwrapper<'a>(&'a QuerierKey);

impl age::Identity for Unwrapper<'_> {
    fn unwrap_stanza(&self, stanza: &Stanza) -> Option<Result<FileKey, DecryptError>> {
        (stanza.tag == STANZA).then(|| {
            FileKey::try_init_with_mut(|file_key| {
                let opened =
                    self.0.unwrap_file_key(&stanza.body).or(Err(DecryptError::DecryptionFailed))?;
                *file_key = opened[..].try_into().or(Err(DecryptError::DecryptionFailed))?;
                Ok(())
            })
        })
    }
}

#[derive(Default)]
struct Probe(RefCell<Option<Vec<String>>>);

impl age::Identity for Probe {
    fn unwrap_stanza(&self, stanza: &Stanza) -> Option<Result<FileKey, DecryptError>> {
        (stanza.tag == STANZA).then(|| {
            self.0.replace(Some(stanza.args.clone()));
            Err(DecryptError::NoMatchingKeys)
        })
    }
}

/// `io::copy`, but its error tells a bad input from a full disk.
fn copy(
    mut input: impl Read,
    output: &mut impl Write,
    bad_input: impl Fn(io::Error) -> Error,
) -> Result<u64> {
    let (mut buffer, mut size) = (vec![0; CHUNK], 0);
    loop {
        match input.read(&mut buffer) {
            Ok(0) => return Ok(size),
            Ok(read) => {
                output.write_all(&buffer[..read]).map_err(writing)?;
                size += read as u64;
            }
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
            Err(cause) => return Err(bad_input(cause)),
        }
    }
}

fn reading(cause: io::Error) -> Error {
    Error::io("read the input")(cause)
}

fn writing(cause: io::Error) -> Error {
    Error::io("write the output")(cause)
}
