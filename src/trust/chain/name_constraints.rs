//! Name constraints (RFC 5280, 4.2.1.10). Every name below a CA is held against that CA's subtrees.
//!
//! A library's check is not used: each folds directory names in a way of its own, and refuses
//! constraints that Windows and OpenSSL write.

use super::Flaw;
use super::extensions::{ALTERNATIVE_NAMES, Link, NAME_CONSTRAINTS};
use crate::x509::FoldedName;
use crate::x509::element::{Element, OID, SEQUENCE};

const PERMITTED: u8 = 0xa0;
const EXCLUDED: u8 = 0xa1;
/// `minimum` with its default, which some CAs write out.
const MINIMUM_OF_ZERO: [u8; 3] = [0x80, 1, 0];
/// 1.3.6.1.4.1.311.20.2.3, Active Directory's user principal name.
const PRINCIPAL_NAME: &[u8] = b"\x2b\x06\x01\x04\x01\x82\x37\x14\x02\x03";
/// 1.3.6.1.5.5.7.8.9, a mail address that is not ASCII (RFC 8398).
const UTF8_MAILBOX: &[u8] = b"\x2b\x06\x01\x05\x05\x07\x08\x09";
const MOST_COMPARISONS: usize = 250_000;

/// A name, or the base of a subtree.
enum Name<'a> {
    Directory(FoldedName),
    Host(&'a str),
    Mailbox(&'a str),
    Principal(&'a str),
    Uri(&'a str),
    Address(&'a [u8]),
    /// Of a form that has no rule for matching: its tag and, for an otherName, its type.
    Other(u8, &'a [u8]),
}

/// Which way a doubt must fall.
#[derive(Clone, Copy, PartialEq)]
enum List {
    Permitted,
    Excluded,
}

#[derive(Default)]
struct Constraints<'a> {
    permitted: Vec<Name<'a>>,
    excluded: Vec<Name<'a>>,
}

/// `links` run from the anchor to the leaf.
pub fn check(links: &[Link<'_>]) -> Result<(), Flaw> {
    let Some((leaf, mut cas)) = links.split_last() else {
        return Ok(());
    };
    while let [ca, below @ ..] = cas {
        cas = below;
        let Some(der) = ca.get(NAME_CONSTRAINTS) else {
            continue;
        };
        let constraints = Constraints::read(der).ok_or(Flaw::Malformed("name constraints"))?;
        // A CA that changes its key keeps its name, wherever that lies.
        let bound = below.iter().filter(|ca| !ca.certificate.is_self_issued());
        for link in bound.chain([leaf]) {
            let names = names_of(link).ok_or(Flaw::Malformed("names"))?;
            constraints.check(&names, &ca.certificate.subject.to_string())?;
        }
    }
    Ok(())
}

fn names_of<'a>(link: &Link<'a>) -> Option<Vec<Name<'a>>> {
    let subject = &link.certificate.subject;
    let mailboxes = subject.mailboxes.iter();
    let mut names: Vec<Name<'a>> = mailboxes.map(|mailbox| Name::Mailbox(mailbox)).collect();
    let directory = FoldedName::read(&subject.der)?;
    if !directory.is_empty() {
        names.push(Name::Directory(directory));
    }
    if let Some(der) = link.get(ALTERNATIVE_NAMES) {
        for element in Element::sequence(der)? {
            names.push(Name::read(element)?);
        }
    }
    Some(names)
}

impl<'a> Constraints<'a> {
    fn read(der: &'a [u8]) -> Option<Self> {
        let mut constraints = Self::default();
        for list in Element::sequence(der)? {
            let bases = match list.tag {
                PERMITTED => &mut constraints.permitted,
                EXCLUDED => &mut constraints.excluded,
                _ => return None,
            };
            for subtree in list.children(list.tag)? {
                bases.push(match subtree.children(SEQUENCE)?[..] {
                    [base] => Name::read(base)?,
                    [base, minimum] if minimum.encoded == MINIMUM_OF_ZERO => Name::read(base)?,
                    _ => return None,
                });
            }
        }
        Some(constraints)
    }

    fn check(&self, names: &[Name<'_>], ca: &str) -> Result<(), Flaw> {
        if names.len() * (self.permitted.len() + self.excluded.len()) > MOST_COMPARISONS {
            return Err(Flaw::NameNotJudged("one name too many", ca.into()));
        }
        for name in names {
            match self.allow(name) {
                Some(true) => {}
                Some(false) => return Err(Flaw::NameOutside(name.kind(), ca.into())),
                None => return Err(Flaw::NameNotJudged(name.kind(), ca.into())),
            }
        }
        Ok(())
    }

    /// A name is free where the CA lists no subtree of its form.
    fn allow(&self, name: &Name<'_>) -> Option<bool> {
        let verdicts = |bases: &[Name<'_>], list| -> Option<Vec<bool>> {
            let of_its_form = bases.iter().filter(|base| base.has_form_of(name));
            of_its_form.map(|base| base.contains(name, list)).collect()
        };
        let permitted = verdicts(&self.permitted, List::Permitted)?;
        let excluded = verdicts(&self.excluded, List::Excluded)?;
        Some((permitted.is_empty() || permitted.contains(&true)) && !excluded.contains(&true))
    }
}

impl<'a> Name<'a> {
    /// From a GeneralName.
    fn read(element: Element<'a>) -> Option<Self> {
        let text = || str::from_utf8(element.content).ok();
        Some(match element.tag {
            0xa0 => return Self::read_other_name(element),
            0x81 => Self::Mailbox(text()?),
            0x82 => Self::Host(text()?),
            0xa4 => Self::Directory(FoldedName::read(element.content)?),
            0x86 => Self::Uri(text()?),
            0x87 => Self::Address(element.content),
            tag @ (0xa3 | 0xa5 | 0x88) => Self::Other(tag, &[]),
            _ => return None,
        })
    }

    fn read_other_name(element: Element<'a>) -> Option<Self> {
        let [kind @ Element { tag: OID, .. }, value] = element.children(element.tag)?[..] else {
            return None;
        };
        let text = || str::from_utf8(Element::only(value.content)?.content).ok();
        Some(match kind.content {
            PRINCIPAL_NAME => Self::Principal(text()?),
            UTF8_MAILBOX => Self::Mailbox(text()?),
            other => Self::Other(element.tag, other),
        })
    }

    fn kind(&self) -> &'static str {
        match self {
            Self::Directory(_) => "a directory name",
            Self::Host(_) => "a DNS name",
            Self::Mailbox(_) => "a mail address",
            Self::Principal(_) => "a user principal name",
            Self::Uri(_) => "a URI",
            Self::Address(_) => "an IP address",
            Self::Other(..) => "a name of a rare form",
        }
    }

    fn has_form_of(&self, name: &Name<'_>) -> bool {
        match (self, name) {
            (Self::Other(tag, kind), Name::Other(other_tag, other_kind)) => {
                tag == other_tag && kind == other_kind
            }
            _ => self.kind() == name.kind(),
        }
    }

    /// Whether the subtree with this base holds `name`, or `None` if that cannot be told.
    fn contains(&self, name: &Name<'_>, list: List) -> Option<bool> {
        match (self, name) {
            // An empty base stands for every name of its form.
            (Self::Host("") | Self::Mailbox("") | Self::Principal("") | Self::Uri(""), _)
            | (Self::Address([]), _) => Some(true),
            (Self::Directory(base), Name::Directory(name)) => Some(name.is_within(base)),
            (Self::Host(base), Name::Host(host)) => contains_host(base, host, list),
            (Self::Mailbox(base), Name::Mailbox(mailbox))
            | (Self::Principal(base), Name::Principal(mailbox)) => contains_mailbox(base, mailbox),
            (Self::Uri(base), Name::Uri(uri)) => contains_uri(base, uri),
            (Self::Address(range), Name::Address(address)) => contains_address(range, address),
            _ => None,
        }
    }
}

/// With a dot at its end, or outside ASCII, a host has a second spelling that no base would match.
fn plain_host(host: &str) -> Option<String> {
    let is_plain = host.bytes().all(|byte| byte.is_ascii_graphic()) && !host.ends_with('.');
    is_plain.then(|| host.to_ascii_lowercase())
}

/// A base is one host or, with a leading dot, all hosts below a domain.
fn is_host_of(base: &str, host: &str) -> Option<bool> {
    let base = plain_host(base)?;
    let host = plain_host(host).filter(|host| !host.is_empty())?;
    Some(host == base || (base.starts_with('.') && host.ends_with(&base)))
}

/// For a DNS name, a base without a dot takes in the hosts below it too.
fn contains_host(base: &str, host: &str, list: List) -> Option<bool> {
    let is_within = is_host_of(base, host)? || is_host_of(&format!(".{base}"), host)?;
    // `*.example.org` stands for `secret.example.org` too.
    let parents = host.strip_prefix("*.").zip(base.split_once('.'));
    let may_stand_for_it = parents.is_some_and(|(own, (_, its))| own.eq_ignore_ascii_case(its));
    Some(is_within || (list == List::Excluded && may_stand_for_it))
}

/// A base is one mailbox, one host (which Windows writes after an `@`), or with a leading dot all
/// hosts below a domain.
fn contains_mailbox(base: &str, mailbox: &str) -> Option<bool> {
    let (user, host) = mailbox.rsplit_once('@')?;
    let (base_user, base_host) = base.rsplit_once('@').unwrap_or(("", base));
    let has_user = base_user.is_empty() || base_user.eq_ignore_ascii_case(user);
    Some(is_host_of(base_host, host)? && has_user)
}

/// A URI whose host is no plain DNS name cannot be judged, and RFC 5280 has it refused.
fn contains_uri(base: &str, uri: &str) -> Option<bool> {
    let (_, rest) = uri.split_once(':')?;
    let authority = rest.strip_prefix("//")?.split(['/', '?', '#']).next()?;
    let (user, place) = authority.split_once('@').unwrap_or(("", authority));
    let (host, port) = place.split_once(':').unwrap_or((place, ""));
    let is_name = host
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    let is_address = host.parse::<std::net::Ipv4Addr>().is_ok();
    let is_port = port.bytes().all(|byte| byte.is_ascii_digit());
    // Browsers end the host at a backslash.
    if !is_name || is_address || !is_port || user.contains('\\') {
        return None;
    }
    is_host_of(base, host)
}

/// A range is an address and then its mask.
fn contains_address(range: &[u8], address: &[u8]) -> Option<bool> {
    if !matches!(range.len(), 8 | 32) || !matches!(address.len(), 4 | 16) {
        return None;
    }
    let (network, mask) = range.split_at(range.len() / 2);
    let mut bytes = network.iter().zip(address).zip(mask);
    let is_in_network = bytes.all(|((network, address), mask)| (network ^ address) & mask == 0);
    Some(network.len() == address.len() && is_in_network)
}
