//! What the firmware takes over its serial line, and how much of it.
//!
//! A request is its length, in two big-endian bytes, and then a CBOR sequence: the request's number
//! and its fields. The firmware answers each with one line of text.

#![no_std]

extern crate alloc;

use alloc::vec::Vec;
use core::convert::Infallible;

use fleetkey_core::exchange::{Announcement, Header, ProvenSlot};
use fleetkey_core::trust::{Bulletin, Credential};
use fleetkey_core::{Certified, Error, KeyId, Result, Signed, Suite, Time};
use minicbor::data::Type;
use minicbor::{Decoder, Encoder, decode, encode};

/// What one image can take without running out of RAM.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// Bytes in a request.
    pub request_bytes: usize,
    /// Bytes in a [`Request::Update`]. The core holds several copies while it checks one.
    pub update_bytes: usize,
    /// Bytes in a querier's credential, whose grants grow as they are decoded.
    pub querier_bytes: usize,
    /// Bytes in an announcement, a header or a class's credential.
    pub signed_bytes: usize,
    /// Headers in the replay memory.
    pub headers: usize,
    /// Current keys: the device key, and one for each querier.
    pub keys: usize,
}

/// Items in any array of a request, and so also the changes of authority key that one can carry.
pub const ARRAY_ITEMS: u64 = 16;

/// One thing for the device to do. It has no clock, so the time comes with the request.
pub enum Request<'a> {
    /// The factory's step, taken once: pin a fleet and join a class.
    Provision {
        /// The fleet's founding statement.
        fleet: &'a [u8],
        /// The class's Ed25519 seed.
        signing: &'a [u8],
        /// The class's MAC secret.
        mac: &'a [u8],
    },
    /// Follow the authority's rollovers and revocations.
    Update(Bulletin),
    /// Print the class's share in an exchange.
    Share {
        /// The time.
        now: Time,
        /// The exchange.
        announcement: Certified<Announcement>,
    },
    /// Check the header of an epoch, and remember it.
    Accept {
        /// The time.
        now: Time,
        /// The header, and what vouches for it.
        notice: Notice,
    },
    /// Open this slot of the epoch just accepted, and print the key's fingerprint. It comes apart
    /// from the header so that the two are never in RAM together.
    Open(ProvenSlot),
    /// Print the fingerprint of the key under which something new may be sealed.
    Current {
        /// The time.
        now: Time,
        /// Whose key; `None` for the device key.
        querier: Option<KeyId>,
    },
    /// Print the bytes of flash and RAM used so far.
    Usage,
}

/// All that a device needs in order to check one header.
#[derive(Clone, Debug)]
pub struct Notice {
    /// The exchange.
    pub announcement: Certified<Announcement>,
    /// The epoch's header.
    pub header: Signed<Header>,
    /// The class that signed the header, for a device key.
    pub leader: Option<Signed<Credential>>,
}

impl Limits {
    /// The limits of the image that is built for `suite`.
    pub const fn of(suite: Suite) -> Self {
        let (request_bytes, update_bytes, querier_bytes, headers) = match suite {
            Suite::X25519 => (4096, 4096, 512, 64),
            _ => (3072, 1024, 320, 16),
        };
        Self { request_bytes, update_bytes, querier_bytes, signed_bytes: 1536, headers, keys: 4 }
    }
}

impl<'a> Request<'a> {
    /// Decodes a request, in memory that is bounded by `limits`.
    #[inline(never)]
    pub fn from_bytes(bytes: &'a [u8], limits: &Limits) -> Result<Self> {
        screen(bytes)?;
        let mut decoder = Decoder::new(bytes);
        let request = Self::decode(&mut decoder).ok().filter(|_| decoder.position() == bytes.len());
        let request = request.ok_or(MALFORMED)?;
        match &request {
            Self::Update(bulletin) => {
                at_most("update", bytes.len(), limits.update_bytes)?;
                bulletin.rollovers.iter().try_for_each(|signed| screen(signed.as_bytes()))?;
                bulletin.revocations.iter().try_for_each(|signed| screen(signed.as_bytes()))?;
            }
            Self::Share { announcement, .. } => screen_announcement(announcement, limits)?,
            Self::Accept { notice, .. } => {
                screen_announcement(&notice.announcement, limits)?;
                screen_signed(&notice.header, limits.signed_bytes)?;
                notice.leader.iter().try_for_each(|it| screen_signed(it, limits.signed_bytes))?;
            }
            Self::Provision { fleet, .. } => screen(fleet)?,
            Self::Open(ProvenSlot { slot, .. }) => {
                let shape = [slot.share.len(), slot.encapsulation.len(), slot.locked.len()];
                if !SLOT_SHAPES.contains(&shape) {
                    return Err(MALFORMED);
                }
            }
            Self::Current { .. } | Self::Usage => {}
        }
        Ok(request)
    }

    /// The bytes that follow the length.
    pub fn to_bytes(&self) -> Result<Vec<u8>, encode::Error<Infallible>> {
        let mut e = Encoder::new(Vec::new());
        match self {
            Self::Provision { fleet, signing, mac } => {
                e.u32(0)?.bytes(fleet)?.bytes(signing)?.bytes(mac)
            }
            Self::Update(bulletin) => e.u32(1)?.encode(bulletin),
            Self::Share { now, announcement: Certified { credential, message } } => {
                e.u32(2)?.encode(now)?.encode(credential)?.encode(message)
            }
            Self::Accept { now, notice: Notice { announcement, header, leader } } => {
                let Certified { credential, message } = announcement;
                e.u32(3)?.encode(now)?.encode(credential)?.encode(message)?;
                e.encode(header)?.encode(leader)
            }
            Self::Open(slot) => e.u32(4)?.encode(slot),
            Self::Current { now, querier } => e.u32(5)?.encode(now)?.encode(querier),
            Self::Usage => e.u32(6),
        }?;
        Ok(e.into_writer())
    }

    /// Written out, since a derived decoder takes kilobytes more flash.
    fn decode(d: &mut Decoder<'a>) -> Result<Self, decode::Error> {
        Ok(match d.u32()? {
            0 => Self::Provision { fleet: d.bytes()?, signing: d.bytes()?, mac: d.bytes()? },
            1 => Self::Update(d.decode()?),
            2 => Self::Share { now: d.decode()?, announcement: announcement(d)? },
            3 => Self::Accept {
                now: d.decode()?,
                notice: Notice {
                    announcement: announcement(d)?,
                    header: d.decode()?,
                    leader: d.decode()?,
                },
            },
            4 => Self::Open(d.decode()?),
            5 => Self::Current { now: d.decode()?, querier: d.decode()? },
            6 => Self::Usage,
            other => return Err(decode::Error::unknown_variant(other.into())),
        })
    }
}

/// Refuses a size or a count that is past its limit.
pub fn at_most(what: &'static str, size: usize, limit: usize) -> Result<()> {
    if size <= limit { Ok(()) } else { Err(Error::TooLarge { what, size, limit }) }
}

/// The sizes of a slot's share, encapsulation and locked key: adaptive and wrapped, in each suite.
/// The core copies a slot to hash it, and other sizes can make that copy twice as large.
const SLOT_SHAPES: [[usize; 3]; 4] = [[32, 0, 32], [0, 32, 48], [1216, 1120, 32], [0, 1120, 48]];

const MALFORMED: Error = Error::Malformed { what: "request" };

fn announcement(d: &mut Decoder<'_>) -> Result<Certified<Announcement>, decode::Error> {
    Ok(Certified { credential: d.decode()?, message: d.decode()? })
}

fn screen_announcement(announcement: &Certified<Announcement>, limits: &Limits) -> Result<()> {
    screen_signed(&announcement.credential, limits.querier_bytes)?;
    screen_signed(&announcement.message, limits.signed_bytes)
}

fn screen_signed<T>(signed: &Signed<T>, limit: usize) -> Result<()> {
    at_most("signed message", signed.as_bytes().len(), limit)?;
    screen(signed.as_bytes())
}

/// Refuses the two shapes of CBOR that cost many bytes of heap for each byte of input, before any
/// signature can be checked: long arrays, and nested items of indefinite length.
fn screen(bytes: &[u8]) -> Result<()> {
    let mut decoder = Decoder::new(bytes);
    while decoder.position() < bytes.len() {
        if !next_is_cheap(&mut decoder).or(Err(MALFORMED))? {
            return Err(MALFORMED);
        }
    }
    Ok(())
}

fn next_is_cheap(decoder: &mut Decoder<'_>) -> Result<bool, decode::Error> {
    Ok(match decoder.datatype()? {
        Type::Array | Type::ArrayIndef => decoder.array()?.is_some_and(|n| n <= ARRAY_ITEMS),
        Type::Map | Type::MapIndef => decoder.map()?.is_some(),
        Type::Tag => decoder.tag().map(|_| true)?,
        _ => decoder.skip().map(|()| true)?,
    })
}
