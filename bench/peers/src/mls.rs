//! MLS's side: mls-rs on aws-lc, with rayon and its default rules. One commit adds every member,
//! with no update path, and one Welcome carries the tree.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use mls_rs::client_builder::{BaseConfig, WithCryptoProvider, WithIdentityProvider};
use mls_rs::identity::SigningIdentity;
use mls_rs::identity::basic::{BasicCredential, BasicIdentityProvider};
use mls_rs::{CipherSuite, CipherSuiteProvider, Client, CryptoProvider, Group, MlsMessage};
use mls_rs_crypto_awslc::AwsLcCryptoProvider;
use rayon::prelude::*;

/// X25519 and Ed25519, as in fleetkey.
const SUITE: CipherSuite = CipherSuite::CURVE25519_AES128;

type Config = WithCryptoProvider<
    AwsLcCryptoProvider,
    WithIdentityProvider<BasicIdentityProvider, BaseConfig>,
>;

/// A leader, and members that have each published a key package.
pub struct Members {
    leader: Client<Config>,
    middle: Client<Config>,
    key_packages: Vec<Vec<u8>>,
}

/// Two members of one group: one that removes others, and one that follows.
#[derive(Clone)]
pub struct Pair {
    leader: Group<Config>,
    follower: Group<Config>,
}

/// Removals that a follower has slept through, and the secret that they lead to.
pub struct Missed {
    pub commits: Vec<Vec<u8>>,
    authenticator: Vec<u8>,
}

impl Members {
    pub fn new(count: usize) -> Result<Self> {
        let middle = client("middle")?;
        let key_package = |index| {
            let other = (index != count / 2).then(|| client(&format!("meter-{index}")));
            let other = other.transpose()?;
            let member = other.as_ref().unwrap_or(&middle);
            let message = member.generate_key_package_message(
                Default::default(),
                Default::default(),
                None,
            )?;
            Ok(message.to_bytes()?)
        };
        let key_packages = (0..count).into_par_iter().map(key_package).collect::<Result<_>>()?;
        Ok(Self { leader: client("grid")?, middle, key_packages })
    }

    /// From the key packages' bytes to the encoded Welcome and the leader's group.
    pub fn create(&self) -> Result<(Vec<u8>, Group<Config>)> {
        let mut group = self.leader.group_builder()?.build()?;
        let mut commit = group.commit_builder();
        for bytes in &self.key_packages {
            commit = commit.add_member(MlsMessage::from_bytes(bytes)?)?;
        }
        let output = commit.build()?;
        group.apply_pending_commit()?;
        let welcome = output.welcome_messages.first().context("the commit has no Welcome")?;
        Ok((welcome.to_bytes()?, group))
    }

    /// From the Welcome's bytes to a member's group. Nothing is stored, so it can be repeated.
    pub fn join(&self, welcome: &[u8]) -> Result<Group<Config>> {
        Ok(self.middle.join_group(None, &MlsMessage::from_bytes(welcome)?, None)?.0)
    }

    /// The leader and one member of a group that has just been made.
    pub fn pair(&self) -> Result<Pair> {
        let (welcome, leader) = self.create()?;
        Ok(Pair { leader, follower: self.join(&welcome)? })
    }

    /// A Welcome, checked to give a member the leader's secret.
    pub fn welcome(&self) -> Result<Vec<u8>> {
        let (welcome, group) = self.create()?;
        let joined = self.join(&welcome)?;
        ensure!(joined.epoch_authenticator()? == group.epoch_authenticator()?, "the keys differ");
        Ok(welcome)
    }
}

impl Pair {
    /// A group of `count` in which every member has committed a path, so that no node is blank.
    pub fn full(count: usize) -> Result<Self> {
        let first = client("grid")?.group_builder()?.build()?;
        let mut pair = Self { leader: first.clone(), follower: first };
        for index in 1..count {
            let (next, mut follower) = (client(&format!("meter-{index}"))?, pair.leader);
            let package =
                next.generate_key_package_message(Default::default(), Default::default(), None)?;
            let added = follower.commit_builder().add_member(package)?.build()?;
            follower.apply_pending_commit()?;
            let welcome = added.welcome_messages.first().context("the commit has no Welcome")?;
            let mut leader = next.join_group(None, welcome, None)?.0;
            follower.process_incoming_message(leader.commit(Vec::new())?.commit_message)?;
            leader.apply_pending_commit()?;
            pair = Self { leader, follower };
        }
        Ok(pair)
    }

    /// The encoded commit that removes the member after leaf `after`, once the leader has applied it.
    pub fn remove(&mut self, after: usize) -> Result<Vec<u8>> {
        let output = self.leader.commit_builder().remove_member(after as u32 + 1)?.build()?;
        self.leader.apply_pending_commit()?;
        Ok(output.commit_message.to_bytes()?)
    }

    pub fn missed(&self, removals: usize) -> Result<Missed> {
        let mut ahead = self.clone();
        let commits = (0..removals).map(|after| ahead.remove(after)).collect::<Result<_>>()?;
        Ok(Missed { commits, authenticator: ahead.leader.epoch_authenticator()?.to_vec() })
    }

    /// The seconds that a copy of the follower takes.
    pub fn catch_up(&self, missed: &Missed) -> Result<f64> {
        let (mut follower, start) = (self.follower.clone(), Instant::now());
        for commit in &missed.commits {
            follower.process_incoming_message(MlsMessage::from_bytes(commit)?)?;
        }
        let seconds = start.elapsed().as_secs_f64();
        ensure!(*follower.epoch_authenticator()? == missed.authenticator, "the keys differ");
        Ok(seconds)
    }
}

fn client(name: &str) -> Result<Client<Config>> {
    let crypto = AwsLcCryptoProvider::new();
    let suite = crypto.cipher_suite_provider(SUITE).context("aws-lc lacks the cipher suite")?;
    let (secret, public) = suite.signature_key_generate()?;
    let credential = BasicCredential::new(name.into()).into_credential();
    Ok(Client::builder()
        .identity_provider(BasicIdentityProvider)
        .crypto_provider(crypto)
        .signing_identity(SigningIdentity::new(credential, public), secret, SUITE)
        .build())
}
