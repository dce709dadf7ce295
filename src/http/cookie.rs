//! The console's cookie, and the calls that may use it.

use axum::http::{HeaderMap, Method, header};

use crate::access::{AccessControl, Cookie};
use crate::protocol::{Code, Refusal};

/// Another site cannot add a header to a call without a CORS grant, and none is ever given.
const OWN_PAGE: &str = "x-countersign-console";

/// Only plain HTTP on this machine goes without `Secure`.
fn cookie_name(access: &AccessControl) -> &'static str {
    if access
        .console_origin()
        .is_some_and(|origin| origin.starts_with("http://"))
    {
        "countersign"
    } else {
        "__Host-countersign"
    }
}

pub fn read<'a>(access: &AccessControl, headers: &'a HeaderMap) -> Option<&'a str> {
    let pairs = headers
        .get_all(header::COOKIE)
        .iter()
        .filter_map(|line| line.to_str().ok())
        .flat_map(|line| line.split(';'));
    pairs
        .filter_map(|pair| pair.trim().split_once('='))
        .find(|(name, _)| *name == cookie_name(access))
        .map(|(_, value)| value)
}

/// The value of `Set-Cookie`. An empty cookie takes the browser's away.
pub fn write(access: &AccessControl, Cookie(value): Cookie) -> String {
    let name = cookie_name(access);
    let secure = if name.starts_with("__Host-") {
        "; Secure"
    } else {
        ""
    };
    let end = if value.is_empty() { "; Max-Age=0" } else { "" };
    format!("{name}={value}; Path=/; HttpOnly; SameSite=Strict{secure}{end}")
}

/// Refuses a call that another site may have made the browser send. A download is a plain link, so
/// it has no header.
pub fn require_own_page(method: &Method, headers: &HeaderMap) -> Result<(), Refusal> {
    let site = headers.get("sec-fetch-site");
    if site.is_none_or(|site| site == "same-origin" || site == "none")
        && (method == Method::GET || headers.contains_key(OWN_PAGE))
    {
        return Ok(());
    }
    Err(Code::Forbidden
        .because("a console session is taken only from the console's own page; use a credential"))
}
