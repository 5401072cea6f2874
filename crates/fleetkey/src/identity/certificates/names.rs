//! Comparing names, and holding them to an issuer's constraints (RFC 5280, 4.2.1.10).

use std::mem::{Discriminant, discriminant};

use x509_cert::attr::AttributeTypeAndValue;
use x509_cert::der::asn1::{Any, BmpString, Ia5String};
use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::der::oid::db::{rfc3280::EMAIL_ADDRESS, rfc4519::COMMON_NAME};
use x509_cert::der::{Tag, Tagged as _};
use x509_cert::ext::pkix::NameConstraints;
use x509_cert::ext::pkix::constraints::name::GeneralSubtree;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::name::Name;

/// Bounds the work that one certificate can cause under one issuer.
const MAX_COMPARISONS: usize = 1 << 12;
/// An email address outside ASCII. Constraints on email addresses apply to its host (RFC 9598).
const SMTP_UTF8_MAILBOX: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.8.9");

/// A directory name, in a form that is equal for all its spellings.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Directory(Vec<Vec<(ObjectIdentifier, Value)>>);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Value {
    /// In ASCII's lower case, with single spaces, whichever type of string it came in.
    Text(String),
    Other(Any),
}

impl Directory {
    pub fn of(name: &Name) -> Self {
        let fold = |text: String| {
            Vec::from_iter(text.split_ascii_whitespace()).join(" ").to_ascii_lowercase()
        };
        let part = |part: &AttributeTypeAndValue| match text(&part.value) {
            Some(text) => (part.oid, Value::Text(fold(text))),
            None => (part.oid, Value::Other(part.value.clone())),
        };
        let mut levels: Vec<Vec<_>> =
            name.iter_rdn().map(|level| level.iter().map(part).collect()).collect();
        levels.iter_mut().for_each(|level| level.sort());
        Self(levels)
    }
}

/// Every name that a certificate goes by, or `None` if one cannot be read.
pub(super) fn all(
    subject: &Name,
    mut names: Vec<GeneralName>,
    is_leaf: bool,
) -> Option<Vec<GeneralName>> {
    let has_host = names.iter().any(|name| matches!(name, GeneralName::DnsName(_)));
    for name in &mut names {
        if let GeneralName::OtherName(other) = name
            && other.type_id == SMTP_UTF8_MAILBOX
        {
            let host = format!("@{}", text(&other.value)?.rsplit_once('@')?.1);
            *name = GeneralName::Rfc822Name(Ia5String::new(&host).ok()?);
        }
    }
    for part in subject.iter() {
        if part.oid == EMAIL_ADDRESS {
            names.push(GeneralName::Rfc822Name(Ia5String::new(&text(&part.value)?).ok()?));
        } else if part.oid == COMMON_NAME && is_leaf && !has_host {
            let host = text(&part.value).filter(|name| looks_like_host(name));
            names
                .extend(host.and_then(|host| Ia5String::new(&host).ok()).map(GeneralName::DnsName));
        }
    }
    names.extend((!subject.is_empty()).then(|| GeneralName::DirectoryName(subject.clone())));
    Some(names)
}

/// Whether each name is in a permitted subtree of its form, if there is one, and in no excluded one.
pub(super) fn satisfy(names: &[GeneralName], constraints: &NameConstraints) -> bool {
    let [permitted, excluded] = [&constraints.permitted_subtrees, &constraints.excluded_subtrees]
        .map(|subtrees| subtrees.as_deref().unwrap_or_default());
    let is_allowed = |name| {
        let (permitted, excluded) = (verdicts(name, permitted)?, verdicts(name, excluded)?);
        Some((permitted.is_empty() || permitted.contains(&true)) && !excluded.contains(&true))
    };
    names.len().saturating_mul(permitted.len() + excluded.len()) <= MAX_COMPARISONS
        && names.iter().all(|name| is_allowed(name) == Some(true))
}

/// Whether `name` is in each subtree of its form, or `None` if that cannot be told.
fn verdicts(name: &GeneralName, subtrees: &[GeneralSubtree]) -> Option<Vec<bool>> {
    let alike = subtrees.iter().filter(|subtree| form(&subtree.base) == form(name));
    let verdict = |subtree: &GeneralSubtree| match subtree {
        GeneralSubtree { base, minimum: 0, maximum: None } => is_within(name, base),
        _ => None,
    };
    alike.map(verdict).collect()
}

fn form(name: &GeneralName) -> (Discriminant<GeneralName>, Option<ObjectIdentifier>) {
    match name {
        GeneralName::OtherName(other) => (discriminant(name), Some(other.type_id)),
        _ => (discriminant(name), None),
    }
}

fn is_within(name: &GeneralName, base: &GeneralName) -> Option<bool> {
    use GeneralName::{DirectoryName, DnsName, IpAddress, Rfc822Name};
    Some(match (name, base) {
        (DirectoryName(name), DirectoryName(base)) => {
            Directory::of(name).0.starts_with(&Directory::of(base).0)
        }
        (DnsName(name), DnsName(base)) => {
            let (name, base) = (name.as_str(), base.as_str());
            base.is_empty() || is_at(name, base) || is_at(name, &format!(".{base}"))
        }
        (Rfc822Name(name), Rfc822Name(base)) => {
            let (user, host) = name.as_str().rsplit_once('@')?;
            let (only, base) = base.as_str().rsplit_once('@').unwrap_or(("", base.as_str()));
            (only.is_empty() || only == user) && is_at(host, base)
        }
        (IpAddress(name), IpAddress(base)) => {
            let (address, base) = (name.as_bytes(), base.as_bytes());
            let (network, mask) = base.split_at(base.len() / 2);
            let mut bytes = address.iter().zip(network).zip(mask);
            base.len() == 2 * address.len() && bytes.all(|((a, b), mask)| (a ^ b) & mask == 0)
        }
        _ => return None,
    })
}

/// A base that starts with a dot stands for the hosts below it, and any other for itself.
fn is_at(host: &str, base: &str) -> bool {
    let (host, base) = (host.to_ascii_lowercase(), base.to_ascii_lowercase());
    if base.starts_with('.') { host.ends_with(&base) } else { host == base }
}

fn looks_like_host(name: &str) -> bool {
    let is_label = |label: &str| {
        !label.is_empty()
            && label.trim_matches('-') == label
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    name.contains('.') && name.split('.').all(is_label)
}

fn text(value: &Any) -> Option<String> {
    match value.tag() {
        Tag::Utf8String => String::from_utf8(value.value().into()).ok(),
        Tag::PrintableString | Tag::Ia5String | Tag::VisibleString | Tag::TeletexString => {
            Some(value.value().iter().copied().map(char::from).collect())
        }
        Tag::BmpString => Some(value.decode_as::<BmpString>().ok()?.to_string()),
        _ => None,
    }
}
