//! `[niobus[+tls]://]host[:port][,host[:port]]...[?key=value[&key=value]...]`
//!
//! General URL parsers do not take a list of hosts.

use std::net::Ipv6Addr;

pub(super) const DEFAULT_PORT: u16 = 7411;

pub(super) struct Url {
    pub(super) servers: Vec<String>,
    /// Any server has the scheme, and then it holds for all.
    pub(super) tls: bool,
    pub(super) settings: Vec<(String, String)>,
}

pub(super) fn parse(text: &str) -> Result<Url, String> {
    let (hosts, query) = text.split_once('?').unwrap_or((text, ""));
    let servers = hosts.trim_end_matches('/').split(',').map(server).collect::<Result<_, _>>()?;
    let settings = query.split('&').filter(|pair| !pair.is_empty()).map(|pair| {
        let (key, value) = pair.split_once('=').ok_or("write a URL's options as key=value")?;
        Ok((key.to_owned(), unescape(value)?))
    });
    let tls = hosts.contains("niobus+tls://");
    Ok(Url { servers, tls, settings: settings.collect::<Result<_, String>>()? })
}

fn server(text: &str) -> Result<String, String> {
    let address = match text.trim().split_once("://") {
        Some(("niobus" | "niobus+tls", address)) => address,
        Some((scheme, _)) => {
            return Err(format!("a URL starts with niobus:// or niobus+tls://, not {scheme}://"));
        }
        None => text.trim(),
    };
    if address.contains('@') {
        return Err("give a user as ?user=NAME&password=SECRET, not before an @".into());
    }
    if address.parse::<Ipv6Addr>().is_ok() {
        return Ok(format!("[{address}]:{DEFAULT_PORT}"));
    }
    let (host, port) = match address.rsplit_once(':').filter(|_| !address.ends_with(']')) {
        Some((host, port)) => (host, port.parse().ok()),
        None => (address, Some(DEFAULT_PORT)),
    };
    match port {
        Some(port @ 1..) if !host.is_empty() && !host.contains([' ', '/']) => {
            Ok(format!("{host}:{port}"))
        }
        _ => Err(format!("{address:?} is not an address: write it like 127.0.0.1:7411")),
    }
}

fn unescape(text: &str) -> Result<String, String> {
    let bad = || "a % in a URL must start an escape of UTF-8, such as %20".to_owned();
    let mut parts = text.split('%');
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        let (hex, rest) = part.split_at_checked(2).ok_or_else(bad)?;
        bytes.push(u8::from_str_radix(hex, 16).map_err(|_| bad())?);
        bytes.extend_from_slice(rest.as_bytes());
    }
    String::from_utf8(bytes).map_err(|_| bad())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_lists_and_urls() {
        let url = parse("niobus://a, b:1,[::1],[::1]:2,::1/?name=caf%C3%A9&timeout=1s").unwrap();
        assert_eq!(url.servers, ["a:7411", "b:1", "[::1]:7411", "[::1]:2", "[::1]:7411"]);
        assert_eq!(url.settings[0], ("name".into(), "café".into()));
        for bad in ["", "a,", "a:0", "a:x", "nats://a", "a?name", "a?name=%F", "u:p@a"] {
            assert!(parse(bad).is_err(), "{bad}");
        }
    }
}
