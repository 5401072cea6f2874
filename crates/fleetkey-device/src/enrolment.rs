//! The authority's papers for a party, and the file that brings them to a chip.

use alloc::boxed::Box;
use alloc::format;
use alloc::vec::Vec;

use fleetkey_core::preshared::Installation;
use fleetkey_core::trust::{Application, Bulletin, Credential, Fleet, Trust};
use fleetkey_core::{Error as Protocol, Party, Secret, Signed, Time, Verified};
use minicbor::Decoder;
use minicbor::bytes::ByteVec;
use rand_core::CryptoRng;
use zeroize::Zeroizing;

use crate::cbor::{self, Cbor, Read, Reader, Write as _};
use crate::unit::UnitState;
use crate::{Fact, Result, stored};

/// [`Papers`] that have been checked.
#[derive(Clone, Debug)]
pub struct Enrolment {
    pub papers: Papers,
    pub trust: Trust,
    pub credential: Verified<Credential>,
    pub installation: Option<Verified<Installation>>,
}

/// An enrolment as it is written down.
#[derive(Clone, Debug, Cbor)]
pub struct Papers {
    #[n(0)]
    pub fleet: ByteVec,
    #[n(1)]
    pub bulletin: Bulletin,
    #[n(2)]
    pub credential: Signed<Credential>,
    #[n(3)]
    pub installation: Option<Signed<Installation>>,
    /// The queriers that had preshared keys when a class was enrolled.
    #[n(4)]
    pub queriers: Vec<Signed<Credential>>,
}

/// A class file with no PEM or DER, whose parsers would take 17 KB of a chip's flash:
/// `[1, [secrets, papers]]`. The secrets are the signing key and then the MAC secret, or empty.
///
/// That of a unit is `[2, [secrets, papers, unit]]`, and its secrets only seal the chip's state.
/// Nothing after them is read once the device is made, so that firmware can erase it.
pub struct ChipFile<'a> {
    pub secrets: Option<[Secret; 2]>,
    is_unit: bool,
    rest: &'a [u8],
}

impl<'a> ChipFile<'a> {
    const WHAT: &'static str = "chip file";

    pub fn write(
        papers: &Papers,
        secrets: Option<[&Secret; 2]>,
        unit: Option<&UnitState>,
    ) -> Zeroizing<Vec<u8>> {
        let secrets = secrets.iter().flatten().map(|secret| &secret.expose_secret()[..]);
        let secrets = Zeroizing::new(secrets.collect::<Vec<_>>().concat());
        let (papers, more) = (cbor::to_vec(papers), u32::from(unit.is_some()));
        let mut file = stored::start(1 + more, papers.len() + 2048);
        file.array(2 + more as usize).bytes(&secrets).raw(&papers);
        unit.inspect(|unit| unit.write(&mut file));
        file.finish().into()
    }

    pub fn read(bytes: &'a [u8]) -> Result<Self> {
        let value = stored::open(2, bytes, Self::WHAT).map_err(|error| match error {
            newer @ Protocol::Version { .. } => Fact::Protocol(newer),
            _ => Fact::Invalid("this is no chip file; make one with `fleetkey class pack`".into()),
        })?;
        let mut decoder = Decoder::new(value);
        let is_unit = decoder.array().is_ok_and(|length| length == Some(3));
        let secrets = match decoder.bytes().ok().map(<[u8]>::as_chunks) {
            Some(([], [])) => None,
            Some((&[signing, mac], [])) => Some([signing, mac].map(Secret::new)),
            _ => return Err(Protocol::Malformed { what: Self::WHAT }.into()),
        };
        Ok(Self { secrets, is_unit, rest: &value[decoder.position()..] })
    }

    /// It takes signatures to check, so a device reads it only once.
    #[inline(never)]
    pub fn enrolment(&self) -> Result<(Box<Enrolment>, Option<Box<UnitState>>)> {
        let read = |r: &mut Reader<'_>| (Papers::read(r), self.is_unit.then(|| Read::read(r)));
        let (papers, unit) = cbor::whole_with(self.rest, Self::WHAT, read)?;
        Ok((Enrolment::from_papers(papers)?.into(), unit))
    }
}

impl Enrolment {
    pub fn from_papers(papers: Papers) -> Result<Self> {
        let mut trust = Trust::new(Fleet::from_bytes(&papers.fleet)?);
        trust.update(&papers.bulletin)?;
        Self::verify(papers, trust)
    }

    pub fn verify(papers: Papers, mut trust: Trust) -> Result<Self> {
        let credential = trust.remember(&papers.credential)?;
        let installation =
            papers.installation.as_ref().map(|signed| Installation::verify(&trust, signed));
        Ok(Self { credential, installation: installation.transpose()?, papers, trust })
    }

    /// Checks that `party` has the keys that were enrolled, by using them.
    #[inline(never)]
    pub fn check_keys(&self, party: &Party, rng: &mut dyn CryptoRng) -> Result<()> {
        let (enrolled, name) = (&self.credential, &self.credential.name);
        let applicant = Application::new(party, name.clone())?.verify(self.trust.fleet(), rng)?;
        let held = applicant.credential(0, Time(0), Time(0), enrolled.grants.clone());
        if (&held.key, &held.standing) != (&enrolled.key, &enrolled.standing) {
            return Err(Fact::Invalid(format!(
                "these are not the keys that were enrolled as {name}; use the key file or token that made its request"
            )).into());
        }
        Ok(())
    }
}
