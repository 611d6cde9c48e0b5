//! `--config`: the flags as TOML. A key is a flag's name, and its value what the flag would take.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::flags::{self, Flags};
use crate::listen;

const KEYS: &str = "state, cell, name, listen, advertise, export, allow, refer, join, lease, \
                    address-command, tls-cert, tls-key, tls-client-ca, id-domain, http, dns, \
                    dns-domain and limit";

#[derive(Debug, thiserror::Error)]
#[error("{}{}: {cause}", path.display(), line.map(|line| format!(", line {line}")).unwrap_or_default())]
pub(crate) struct ConfigError {
    path: PathBuf,
    line: Option<usize>,
    cause: String,
}

/// A cause, and its offset in the text.
type Fault = (usize, String);

/// Fills in from the configuration file what the command line leaves out.
pub(crate) fn complete(given: Flags) -> Result<Flags, ConfigError> {
    let Some(path) = &given.config else { return Ok(given) };
    let file = read(path)?;
    fn or<T>(given: Vec<T>, file: Vec<T>) -> Vec<T> {
        if given.is_empty() { file } else { given }
    }
    Ok(Flags {
        tool: given.tool,
        state: given.state.or(file.state),
        cell: given.cell.or(file.cell),
        name: given.name.or(file.name),
        listen: or(given.listen, file.listen),
        advertise: given.advertise.or(file.advertise),
        export: or(given.export, file.export),
        allow: or(given.allow, file.allow),
        refer: or(given.refer, file.refer),
        join: or(given.join, file.join),
        lease: given.lease.or(file.lease),
        address_command: given.address_command.or(file.address_command),
        tls_cert: given.tls_cert.or(file.tls_cert),
        tls_key: given.tls_key.or(file.tls_key),
        tls_client_ca: given.tls_client_ca.or(file.tls_client_ca),
        id_domain: given.id_domain.or(file.id_domain),
        http: given.http.or(file.http),
        dns: or(given.dns, file.dns),
        dns_domain: given.dns_domain.or(file.dns_domain),
        limit: or(given.limit, file.limit),
        config: given.config,
    })
}

fn read(path: &Path) -> Result<Flags, ConfigError> {
    let error = |line, cause| ConfigError { path: path.into(), line, cause };
    let text = names::read_text(path).map_err(|cause| error(None, cause.to_string()))?;
    let line_at = |offset| 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
    parse(&text, path.parent().unwrap_or(Path::new("")))
        .map_err(|(offset, cause)| error(Some(line_at(offset)), cause))
}

/// Relative paths start at `base`.
fn parse(text: &str, base: &Path) -> Result<Flags, Fault> {
    let table = DeTable::parse(text)
        .map_err(|e| (e.span().map_or(0, |span| span.start), e.message().into()))?;
    let mut flags = Flags::default();
    let path = |text: &str| Ok::<_, String>(flags::path(Path::new(text), base));
    for (key, value) in table.get_ref() {
        let setting = Setting { key: key.get_ref(), value };
        match setting.key {
            "state" => flags.state = setting.one(path)?,
            "cell" => flags.cell = setting.one(FromStr::from_str)?,
            "name" => flags.name = setting.one(FromStr::from_str)?,
            "listen" => flags.listen = setting.many(FromStr::from_str)?,
            "advertise" => flags.advertise = setting.one(FromStr::from_str)?,
            "export" => flags.export = setting.many(|text| flags::export(text.as_ref(), base))?,
            "allow" => flags.allow = setting.many(FromStr::from_str)?,
            "refer" => flags.refer = setting.many(flags::referral)?,
            "join" => flags.join = setting.many(FromStr::from_str)?,
            "lease" => flags.lease = setting.one(flags::lease)?,
            "address-command" => flags.address_command = setting.one(path)?,
            "tls-cert" => flags.tls_cert = setting.one(path)?,
            "tls-key" => flags.tls_key = setting.one(path)?,
            "tls-client-ca" => flags.tls_client_ca = setting.one(path)?,
            "id-domain" => flags.id_domain = setting.one(flags::id_domain)?,
            "http" => flags.http = setting.one(listen::http_address)?,
            "dns" => flags.dns = setting.many(listen::dns_address)?,
            "dns-domain" => flags.dns_domain = setting.one(FromStr::from_str)?,
            "limit" => flags.limit = setting.many(FromStr::from_str)?,
            other => {
                return Err((
                    key.span().start,
                    format!("{other:?} is not a setting; there are {KEYS}"),
                ));
            }
        }
    }
    Ok(flags)
}

#[derive(Clone, Copy)]
struct Setting<'a> {
    key: &'a str,
    value: &'a Spanned<DeValue<'a>>,
}

impl Setting<'_> {
    fn one<T, E: Display>(self, parse: impl Fn(&str) -> Result<T, E>) -> Result<Option<T>, Fault> {
        let fault =
            |cause: &dyn Display| (self.value.span().start, format!("{}: {cause}", self.key));
        let text = match self.value.get_ref() {
            DeValue::String(text) if text.trim().is_empty() => {
                return Err(fault(&"the value is empty"));
            }
            DeValue::String(text) => text.to_string(),
            DeValue::Integer(number) => number.to_string(),
            other => {
                return Err(fault(&format_args!(
                    "give text in quotes, not a TOML {}",
                    other.type_str()
                )));
            }
        };
        parse(&text).map(Some).map_err(|cause| fault(&cause))
    }

    /// A list, or one value alone.
    fn many<T, E: Display>(self, parse: impl Fn(&str) -> Result<T, E>) -> Result<Vec<T>, Fault> {
        let values =
            self.value.get_ref().as_array().map_or(std::slice::from_ref(self.value), |array| array);
        values.iter().filter_map(|value| Self { value, ..self }.one(&parse).transpose()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(contents: &[u8], given: Flags) -> Result<Flags, String> {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("glamour.toml");
        std::fs::write(&path, contents).unwrap();
        complete(Flags { config: Some(path), ..given }).map_err(|error| error.to_string())
    }

    #[test]
    fn flags_outrank_the_file() {
        let text = b"\xef\xbb\xbflease = 30\r\n\r\ncell = 'filed'\r\nexport = 'data'\r\nallow = ['::1', '192.0.2.0/24(ro)']\r\n";
        let flags = load(text, Flags { lease: Some(7), ..Flags::default() }).unwrap();
        assert_eq!((flags.lease, flags.cell.unwrap().as_str()), (Some(7), "filed"));
        assert_eq!(flags.export[0].directory, flags.config.unwrap().with_file_name("data"));
        assert_eq!(flags.allow[1].to_string(), "192.0.2.0/24(ro)");
    }

    #[test]
    fn a_wrong_setting_is_named_with_its_line() {
        for (text, expected) in [
            ("\nexports = []", "line 2: \"exports\" is not a setting"),
            ("allow = [\n'::1',\n'::1(fast)']", "line 3: allow: \"fast\" is not an option"),
            ("lease = 0", "line 1: lease: give a number of seconds"),
            ("http = '127.0.0.1'", "line 1: http: give an IP address and a port"),
            ("dns = ['::1', '0.0.0.0']", "line 1: dns: give one of this machine's addresses"),
            ("dns-domain = '192.0.2.1'", "line 1: dns-domain: give a domain name"),
            ("cell = ['a']", "line 1: cell: give text in quotes"),
            ("\n\ncell = a", "line 3: "),
        ] {
            let error = load(text.as_bytes(), Flags::default()).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }
}
