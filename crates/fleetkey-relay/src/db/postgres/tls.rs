//! TLS to PostgreSQL, with as much checking as `sslmode` asks for.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{
    WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use x509_cert::Certificate;
use x509_cert::der::{Decode, Encode};

use super::settings::Settings;
use crate::Error;
use crate::net::tls::{certificates, ends, private_key, provider, unusable};

#[derive(Debug)]
struct Verifier {
    roots: Option<RootCertStore>,
    /// The same certificates. A server whose own is among them needs no chain.
    pinned: Vec<CertificateDer<'static>>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

pub fn client(settings: &Settings) -> Result<ClientConfig, Error> {
    let (algorithms, checks_name) =
        (provider().signature_verification_algorithms, settings.checks_name);
    let mut verifier = Verifier { roots: None, pinned: Vec::new(), checks_name, algorithms };
    if let Some(path) = &settings.roots {
        verifier.pinned = certificates(path)?;
        let roots = verifier.roots.insert(RootCertStore::empty());
        for certificate in &verifier.pinned {
            roots.add(certificate.clone()).map_err(|cause| unusable(path, cause))?;
        }
    }
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|cause| Error::Config(cause.to_string()))?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    match &settings.identity {
        None => Ok(builder.with_no_client_auth()),
        Some(own) => builder
            .with_client_auth_cert(certificates(&own.certificate)?, private_key(&own.key)?)
            .map_err(|cause| unusable(&own.key, cause)),
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        end_entity: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(roots) = &self.roots {
            let (parsed, all) = (ParsedCertificate::try_from(end_entity)?, self.algorithms.all);
            let is_pinned = self.pinned.contains(end_entity)
                && ends(end_entity).is_some_and(|ends| now.as_secs() <= ends.0);
            if !is_pinned {
                verify_server_cert_signed_by_trust_anchor(&parsed, roots, intermediates, now, all)?;
            }
            if self.checks_name {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        // By its key alone, since `rustls` reads no certificate of version 1, and OpenSSL makes them.
        let key = Certificate::from_der(certificate)
            .and_then(|parsed| parsed.tbs_certificate().subject_public_key_info().to_der())
            .map_err(|_| rustls::CertificateError::BadEncoding)?;
        verify_tls13_signature_with_raw_key(message, &key.into(), signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rustls::sign::{CertifiedKey, SingleCertAndKey};
    use rustls::{ClientConnection, Connection, ServerConfig, ServerConnection};
    use x509_cert::der::Any;

    use super::*;

    #[test]
    fn a_server_proves_the_key_of_its_certificate_even_of_version_1() {
        let [own, other] = [(); 2].map(|()| rcgen::KeyPair::generate().unwrap());
        let modern = rcgen::CertificateParams::default().self_signed(&own).unwrap().der().clone();
        let mut parts = Vec::<Any>::from_der(&modern).unwrap();
        // Without the version before these fields, or the extensions after them.
        let fields = parts[0].decode_as::<Vec<Any>>().unwrap()[1..7].to_vec();
        parts[0] = Any::encode_from(&fields).unwrap();
        let old = CertificateDer::from(parts.to_der().unwrap());
        assert!(ParsedCertificate::try_from(&old).is_err());

        let (tls12, tls13) = (&rustls::version::TLS12, &rustls::version::TLS13);
        for (certificate, version) in [(&old, tls13), (&modern, tls13), (&modern, tls12)] {
            handshake(certificate, &own, version).unwrap();
            let forged = handshake(certificate, &other, version);
            assert_eq!(forged, Err(rustls::CertificateError::BadSignature.into()));
        }
    }

    /// As under `sslmode=require`, with a server that shows `certificate` and signs with `key`.
    fn handshake(
        certificate: &CertificateDer<'static>,
        key: &rcgen::KeyPair,
        version: &'static rustls::SupportedProtocolVersion,
    ) -> Result<(), rustls::Error> {
        let key = key.serialize_der().try_into().unwrap();
        let key = provider().key_provider.load_private_key(key)?;
        let shown = SingleCertAndKey::from(CertifiedKey::new(vec![certificate.clone()], key));
        let server = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[version])?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(shown));
        let settings =
            Settings { servers: vec![], roots: None, checks_name: false, identity: None };
        let name = "db.test".try_into().unwrap();
        let mut from: Connection =
            ClientConnection::new(client(&settings).unwrap().into(), name)?.into();
        let mut to: Connection = ServerConnection::new(server.into())?.into();
        while from.wants_write() {
            let mut wire = Vec::new();
            from.write_tls(&mut wire).unwrap();
            to.read_tls(&mut &wire[..]).unwrap();
            to.process_new_packets()?;
            std::mem::swap(&mut from, &mut to);
        }
        assert!(!from.is_handshaking() && !to.is_handshaking());
        Ok(())
    }

    /// PostgreSQL's manual makes such a certificate, which `rustls` alone would not take for a server's.
    #[test]
    fn a_self_signed_ca_serves_as_the_servers_own_until_it_ends() {
        let mut claims = rcgen::CertificateParams::new(["db.test".into()]).unwrap();
        claims.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        claims.not_after = rcgen::date_time_ymd(2030, 1, 1);
        let own = claims.self_signed(&rcgen::KeyPair::generate().unwrap()).unwrap().der().clone();
        let mut roots = RootCertStore::empty();
        roots.add(own.clone()).unwrap();
        let algorithms = provider().signature_verification_algorithms;
        let verifier = Verifier {
            roots: Some(roots),
            pinned: vec![own.clone()],
            checks_name: true,
            algorithms,
        };
        let accepts = |name: &'static str, at| {
            let now = UnixTime::since_unix_epoch(Duration::from_secs(at));
            verifier.verify_server_cert(&own, &[], &name.try_into().unwrap(), &[], now).is_ok()
        };
        assert!(accepts("db.test", 1_800_000_000));
        assert!(!accepts("other.test", 1_800_000_000) && !accepts("db.test", 1_900_000_000));
    }
}
