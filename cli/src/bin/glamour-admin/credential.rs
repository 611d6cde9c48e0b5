//! An administrator's credential file. Its key is made here and never leaves this machine.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::SystemTime;

use adminserver::Failure;
use adminserver::api::{AddAdmin, Renew};
use celldb::Authority;
use names::Label;
use peer::{Credential, PrivateKey};
use serde::{Deserialize, Serialize};

use crate::session::Session;

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
pub(crate) struct CredentialFile {
    format: u32,
    name: Label,
    #[serde(flatten)]
    pub credential: Credential,
}

impl CredentialFile {
    pub(crate) fn read(path: &Path) -> Result<Self, Failure> {
        let text = names::read_text(path)
            .map_err(|cause| format!("cannot read {}: {cause}", path.display()))?;
        let file = toml::from_str(&text).ok().filter(|file: &Self| file.format <= FORMAT);
        Ok(file.ok_or_else(|| {
            format!("{} is not a credential; `glamour-admin admin add` makes one", path.display())
        })?)
    }

    pub(crate) fn renew_if_due(mut self, path: &Path, session: &Session) -> Result<(), Failure> {
        if !self.credential.certificate.is_due_for_renewal(SystemTime::now()) {
            return Ok(());
        }
        self.credential.certificate = session.ask(Renew { key: self.credential.key.public()? })?;
        let path = path.canonicalize()?;
        let draft = path.with_extension(format!("new{}", std::process::id()));
        self.write_to(create_private(&draft)?)?;
        Ok(fs::rename(draft, path)?)
    }

    fn text(&self) -> Result<String, Failure> {
        Ok(format!(
            "# A Glamour administrator's credential. Keep it secret.\n{}",
            toml::to_string(self)?
        ))
    }

    fn write_to(&self, mut file: File) -> Result<(), Failure> {
        file.write_all(self.text()?.as_bytes())?;
        Ok(file.sync_all()?)
    }
}

fn create_private(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)
}

/// The file is made first, so that an administrator is not added whose key is then lost.
pub(crate) fn add_admin(
    session: &Session,
    name: Label,
    authority: Authority,
    output: Option<&Path>,
) -> Result<(), Failure> {
    let issue = || -> Result<CredentialFile, Failure> {
        let key = PrivateKey::generate()?;
        let (anchor, certificate) =
            session.ask(AddAdmin { name: name.clone(), key: key.public()?, authority })?;
        Ok(CredentialFile {
            format: FORMAT,
            name,
            credential: Credential { anchor, key, certificate },
        })
    };
    let Some(path) = output else {
        let text = issue()?.text()?;
        return session.show(&serde_json::json!({ "credential": text }), |_| text.clone());
    };
    let file =
        create_private(path).map_err(|cause| format!("cannot make {}: {cause}", path.display()))?;
    issue()
        .and_then(|issued| issued.write_to(file))
        .inspect_err(|_| drop(fs::remove_file(path)))?;
    session.show(&serde_json::json!({ "file": path }), |_| String::new())
}
