//! MLS's side: mls-rs on aws-lc, with rayon and its default rules. One commit adds every member,
//! with no update path, and one Welcome carries the tree.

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

    /// A Welcome, checked to give a member the leader's secret.
    pub fn welcome(&self) -> Result<Vec<u8>> {
        let (welcome, group) = self.create()?;
        let joined = self.join(&welcome)?;
        ensure!(joined.epoch_authenticator()? == group.epoch_authenticator()?, "the keys differ");
        Ok(welcome)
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
