//! What the authority has signed.

use fleetkey_core::trust::{Bulletin, Credential, Fleet, Role, Trust};
use fleetkey_core::{KeyId, Signed, Time, Verified, Wire};

use super::Tx;
use crate::db::{Arg, Param, Sql, damaged, record};
use crate::problem::Result;

/// An authentic credential.
#[derive(Clone)]
pub struct Enrolment {
    pub id: KeyId,
    pub signed: Signed<Credential>,
    pub credential: Verified<Credential>,
    generation: u32,
}

record! {
    /// What a board needs of a credential.
    #[derive(Clone, Copy)]
    pub struct Standing {
        pub serial: u64,
        pub is_class: bool,
        pub preshared: bool,
        pub not_before: Time,
        pub not_after: Time,
    }
}

impl Enrolment {
    pub fn verify(trust: &Trust, signed: Signed<Credential>) -> Result<Self> {
        let credential = trust.credential(&signed)?;
        let id = credential.key.id(&trust.fleet().id());
        Ok(Self { id, signed, credential, generation: trust.generation() })
    }

    fn row<'a>(&'a self, version: &'a u64) -> Vec<Arg<'a>> {
        let credential = &*self.credential;
        vec![
            self.id.arg(),
            self.generation.arg(),
            credential.serial.arg(),
            Arg::Int((credential.role == Role::Class).into()),
            credential.preshared.arg(),
            credential.not_before.arg(),
            credential.not_after.arg(),
            version.arg(),
            self.signed.arg(),
        ]
    }
}

impl Standing {
    pub fn in_date(&self, now: Time) -> bool {
        (self.not_before..self.not_after).contains(&now)
    }
}

/// Keeps each credential unless a newer one for its key is stored.
pub fn enrol<'a>(
    tx: &mut Tx<'_>,
    enrolments: impl IntoIterator<Item = &'a Enrolment>,
) -> Result<()> {
    const UPSERT: &str = "
        INSERT INTO credentials VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)
        ON CONFLICT (id) DO UPDATE SET generation = ?2, serial = ?3, is_class = ?4, preshared = ?5,
            not_before = ?6, not_after = ?7, version = ?8, body = ?9
        WHERE (credentials.generation, credentials.serial) < (excluded.generation, excluded.serial)";
    let (version, mut classes) = (tx.version, Vec::new());
    for enrolment in enrolments {
        if enrolment.credential.role == Role::Class {
            classes.push(enrolment.row(&version));
        } else if tx.change_each(UPSERT, &[enrolment.row(&version)])? > 0 {
            // Whatever this querier signed has to be checked again.
            tx.start_era();
        }
    }
    tx.change_each(UPSERT, &classes).map(drop)
}

pub fn get(sql: &mut dyn Sql, id: KeyId, generation: u32) -> Result<Option<Signed<Credential>>> {
    sql.first("SELECT body FROM credentials WHERE id = ?1 AND generation = ?2", &[&id, &generation])
}

pub fn since(sql: &mut dyn Sql, version: u64, generation: u32) -> Result<Vec<(KeyId, Standing)>> {
    sql.all(
        "SELECT id, serial, is_class, preshared, not_before, not_after FROM credentials
         WHERE version > ?1 AND generation = ?2",
        &[&version, &generation],
    )
}

/// Moves the stored bulletin forward, or refuses.
pub fn publish(tx: &mut Tx<'_>, bulletin: &Bulletin) -> Result<()> {
    let fleet = tx.config.fleet.clone();
    let mut trust = trust(&mut **tx, fleet)?;
    let before = (trust.generation(), trust.revocations().number());
    trust.update(bulletin)?;
    let (generation, number) = (trust.generation(), trust.revocations().number());
    tx.on_commit(move || {
        if generation != before.0 {
            tracing::info!(generation, "rollover");
        }
        if number != before.1 {
            tracing::info!(number, "revocation");
        }
    });
    if tx
        .change("UPDATE bulletin SET body = ?1 WHERE body <> ?1", &[&trust.bulletin().to_cbor()])?
        > 0
    {
        tx.start_era();
    }
    Ok(())
}

pub fn trust(sql: &mut dyn Sql, fleet: Fleet) -> Result<Trust> {
    let stored: Vec<u8> = sql.one("SELECT body FROM bulletin", &[])?;
    let mut trust = Trust::new(fleet);
    Bulletin::from_cbor(&stored, "bulletin")
        .and_then(|bulletin| trust.update(&bulletin))
        .map_err(|_| damaged())?;
    Ok(trust)
}
