//! Reference strings (appendix A of the rNFS paper), which say how to find another server's export.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use names::{CellPath, Host, TextError};

use crate::LdapReference;
use crate::location::Target;

const TEXT_BYTES_MAX: usize = 4096;
const FORMS: &str = "write server://HOST:/PATH, file://FILE/KEY, dns://NAME or ldap://HOST/KEY";

/// Where to ask for a junction's locations. It holds no secret, and displays as it is parsed.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Reference {
    /// `server://HOST:/PATH`
    Server { host: Host, path: CellPath },
    /// `file://FILE/KEY`
    File { map: PathBuf, key: String },
    /// `dns://NAME`
    Dns { name: String },
    /// `ldap://HOST/KEY` or `ldaps://HOST/KEY`, and options
    Ldap(Box<LdapReference>),
}

impl Reference {
    /// Whether a server opens a file of its own for this reference. Whoever may set such a reference
    /// can have any file sent out as a password, and so must be trusted with the whole server.
    pub fn reads_local_files(&self) -> bool {
        match self {
            Self::Server { .. } | Self::Dns { .. } => false,
            Self::File { .. } => true,
            Self::Ldap(reference) => reference.reads_local_files(),
        }
    }
}

impl FromStr for Reference {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        let (scheme, rest) = text.trim().split_once("://").ok_or_else(|| refuse(text, FORMS))?;
        if rest.contains(|c: char| c.is_control() && c != '\t') {
            return Err(refuse(text, "it cannot contain a control character"));
        }
        let reference = match scheme.to_ascii_lowercase().as_str() {
            "server" => server(text, rest)?,
            "file" => file(text, rest)?,
            "dns" => dns(text, rest)?,
            "ldap" | "ldaps" => Self::Ldap(Box::new(text.parse()?)),
            _ => return Err(refuse(text, FORMS)),
        };
        // The displayed form is the one that is stored, and that must parse again.
        if reference.to_string().len() > TEXT_BYTES_MAX {
            return Err(refuse(text, format_args!("it is longer than {TEXT_BYTES_MAX} bytes")));
        }
        Ok(reference)
    }
}

fn server(text: &str, rest: &str) -> Result<Reference, TextError> {
    if !rest.contains(":/") {
        return Err(refuse(text, "write server://HOST:/PATH"));
    }
    let Target { host, path } = rest.parse()?;
    if path.to_string().ends_with(char::is_whitespace) {
        return Err(refuse(text, "its path cannot end with a space"));
    }
    Ok(Reference::Server { host, path })
}

fn file(text: &str, rest: &str) -> Result<Reference, TextError> {
    match rest.rsplit_once('/') {
        Some((map, key)) if map.starts_with('/') && !key.is_empty() => {
            Ok(Reference::File { map: map.into(), key: key.into() })
        }
        _ => Err(refuse(text, "give the map's full path and a key: file:///etc/locations/KEY")),
    }
}

fn dns(text: &str, rest: &str) -> Result<Reference, TextError> {
    match rest.strip_suffix('/').unwrap_or(rest).parse() {
        Ok(Host::Name(name)) => Ok(Reference::Dns { name }),
        _ => Err(refuse(text, "write dns://NAME, with the name that has the TXT or SRV records")),
    }
}

/// Repeats only the start of `text`: a password may have been put among its options or its hosts.
pub(crate) fn refuse(text: &str, cause: impl fmt::Display) -> TextError {
    let url = text.split_whitespace().next().unwrap_or_default();
    let shown = url.rfind('@').map_or(url.into(), |at| format!("...{}", &url[at..]));
    TextError::new(&shown, "a reference", cause)
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&match self {
            Self::Server { host, path } => format!("server://{host}:{path}"),
            Self::File { map, key } => format!("file://{}/{key}", map.display()),
            Self::Dns { name } => format!("dns://{name}"),
            Self::Ldap(reference) => reference.to_string(),
        })
    }
}

names::serde_as_text!(Reference);

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn parse(text: &str) -> Reference {
        text.parse().unwrap()
    }

    #[test]
    fn references_have_one_spelling() {
        for (text, spelling) in [
            (" Server://NFS.Example:/a b/\r\n", "server://nfs.example:/a b"),
            ("server://[2001:DB8::1]:/", "server://[2001:db8::1]:/"),
            ("file:///etc/my maps/Home", "file:///etc/my maps/Home"),
            ("dns://User.Example.", "dns://user.example"),
            ("ldap://A,[::1]:1389/k  -p 10\t-b dc=x", "ldap://a,[::1]:1389/k -b dc=x -p 10"),
            ("ldap://a/\"k l\" -y /p -Z -D 'cn=m n'", "ldap://a/\"k l\" -ZZ -D \"cn=m n\" -y /p"),
            ("LDAPS://a/k/l --ca-file /ca", "ldaps://a/k/l --ca-file /ca"),
        ] {
            assert_eq!(parse(text).to_string(), spelling);
            assert_eq!(parse(text), parse(spelling));
        }
    }

    #[test]
    fn a_bad_reference_is_told_what_is_wrong() {
        for (text, advice) in [
            ("nfs://a/b", "dns://NAME"),
            ("server://a/b", "server://HOST:/PATH"),
            ("server://a:2050:/b", "without a port"),
            ("file://maps/key", "full path"),
            ("file:///key", "full path"),
            ("dns://192.0.2.1", "TXT or SRV"),
            ("dns://a\nb", "control"),
            ("ldap://a", "HOST/KEY"),
            ("ldap://a/k -b", "needs a value"),
            ("ldap://a/k -b x -b y", "twice"),
            ("ldap://a/k -b o=My Firm", "quotes"),
            ("ldap://a/k -p 0", "port"),
            ("ldap://a/k -D cn=x", "go together"),
            ("ldap://a/k -D cn=x -y secret", "full path"),
            ("ldap://a/k --ca-file /ca", "needs TLS"),
            ("ldaps://a/k -ZZ", "not both"),
        ] {
            let error = text.parse::<Reference>().unwrap_err().to_string();
            assert!(error.contains(advice), "{text}: {error}");
        }
    }

    #[test]
    fn a_password_is_neither_accepted_nor_repeated() {
        for text in ["ldap://a/k -D x -w hunter2", "ldap://a/k -whunter2", "ldap://x:hunter2@a/k"] {
            let error = text.parse::<Reference>().unwrap_err().to_string();
            assert!(error.contains("-y FILE") && !error.contains("hunter2"), "{error}");
        }
    }

    #[test]
    fn references_that_open_files_say_so() {
        for text in ["file:///m/k", "ldap://a/k -D x -y /p", "ldaps://a/k --ca-file /c"] {
            assert!(parse(text).reads_local_files(), "{text}");
        }
        for text in ["server://a:/", "dns://a", "ldaps://a/k"] {
            assert!(!parse(text).reads_local_files(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 2000, rng_seed: RngSeed::Fixed(1), ..Default::default()
        })]

        #[test]
        fn what_parses_is_displayed_so_that_it_parses_the_same(
            text in "(server://a:/|file:///|dns://|ldaps?://a/)([a/ .\"'#:]| -b | -ZZ){0,6}"
        ) {
            if let Ok(reference) = text.parse::<Reference>() {
                prop_assert_eq!(reference.to_string().parse(), Ok(reference));
            }
        }
    }
}
