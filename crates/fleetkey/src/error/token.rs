//! The faults of a hardware token.

/// What is wrong with a token. No fault holds a PIN.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message is its documentation")]
pub enum TokenFault {
    #[error(
        "no PKCS#11 module is named; set FLEETKEY_PKCS11_MODULE to its path (module-path serves only the command that it is given to)"
    )]
    NoModule,
    #[error("cannot load the PKCS#11 module {path}: {cause}; check the path")]
    Module { path: String, cause: String },
    #[error("no such token is present (present: {present}); insert it, or check the URI")]
    Missing { present: String },
    #[error("several tokens match ({matching}); add token= or serial= to the URI")]
    SeveralTokens { matching: String },
    #[error(
        "the token is locked; its security officer must set a new PIN, or on a TPM clear the lockout"
    )]
    Locked,
    #[error(
        "one more wrong PIN would lock the token, so none was tried; log in once with the token's own tool"
    )]
    LastTry,
    #[error("the token needs a PIN; set FLEETKEY_PIN, or add pin-source=FILE to the URI")]
    NoPin,
    #[error("cannot take a PIN from {place}: {cause}")]
    PinSource { place: String, cause: String },
    #[error("the PIN from {place} is wrong, and this process will not try it again; correct it")]
    WrongPin { place: String },
    #[error(
        "the token has no {what} of that label; check that it is the right token, or fill it with `fleetkey class load`"
    )]
    NoKey { what: &'static str },
    #[error(
        "the token holds a different {what} under that label, which is never overwritten; use the right token, or another label"
    )]
    WrongKey { what: &'static str },
    #[error("the token has more than one {what} of that label; add id= to the URI")]
    SeveralKeys { what: &'static str },
    #[error("the {what} of that label {why}; choose another label")]
    Unfit { what: &'static str, why: &'static str },
    #[error("{0}; check that the token is writable and offers the algorithm")]
    Failed(String),
    #[error(
        "the token has no MAC secret of that label ({cause}), and only an authority does without; add an HMAC-SHA-256 key with the token's own tool, or give it a label of its own with mac-object= in the URI"
    )]
    #[non_exhaustive]
    NoMac { cause: String },
    #[error(
        "a label holds one object in this token, and that one is taken; give the signing key and the MAC secret a label each, with object= and mac-object= in the URI"
    )]
    OneObject,
    #[error("the token does not sign with {lacks}; make the keys with --algorithm {other}")]
    #[non_exhaustive]
    NoAlgorithm { lacks: &'static str, other: &'static str },
    #[error(
        "the token's module did not take the {what}: {cause}; add it with the token's own tool, as docs/hardware.md shows for a TPM, and try again"
    )]
    #[non_exhaustive]
    NotTaken { what: &'static str, cause: String },
    #[error(
        "the token would not sign {bytes} bytes with Ed25519 (a YubiHSM 2 signs at most 3,134); change to a key made with --algorithm p256, which has no such limit"
    )]
    #[non_exhaustive]
    TooLong { bytes: usize },
}
