//! The connection to a server.

use std::io::ErrorKind;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use adminserver::Failure;
use adminserver::api::{Command, Request};
use peer::{CallError, Link};

use crate::credential::CredentialFile;
use crate::options::Options;
use crate::shared;

/// Longer than a server waits for a leader.
const TIMEOUT: Duration = Duration::from_secs(60);
const USUAL_TIME: Duration = Duration::from_secs(5);

pub(crate) struct Session {
    pub options: Options,
    link: Link,
}

impl Session {
    pub(crate) fn open(options: Options) -> Result<Self, Failure> {
        let (Some(server), Some(path)) = (&options.server, options.credential.clone()) else {
            return Ok(Self {
                link: Link::local(&shared::state_dir(options.state.clone())?),
                options,
            });
        };
        let file = CredentialFile::read(&path)?;
        let session = Self { link: Link::remote(server.clone(), &file.credential, None)?, options };
        if let Err(cause) = file.renew_if_due(&path, &session) {
            eprintln!("cannot renew {}: {}", path.display(), shared::printable(&cause.to_string()));
        }
        Ok(session)
    }

    /// A caveat goes to standard error.
    pub(crate) fn ask<R: Request>(&self, request: R) -> Result<R::Reply, Failure> {
        let command = Command { cell: self.options.cell.clone(), request };
        let (answered, waiting) = mpsc::channel::<()>();
        let server = self.link.to_string();
        thread::spawn(move || {
            if waiting.recv_timeout(USUAL_TIME) == Err(RecvTimeoutError::Timeout) {
                eprintln!("still waiting for {server}");
            }
        });
        let answer = self.link.call(&command, TIMEOUT).map_err(|error| self.explain(error))?;
        drop(answered);
        if let Some(caveat) = answer.caveat {
            eprintln!("note: {}", shared::printable(&caveat));
        }
        Ok(answer.value)
    }

    fn explain(&self, error: CallError) -> Failure {
        let hint = match &error {
            CallError::Unreachable(_, cause) if self.options.server.is_none() => match cause.kind()
            {
                ErrorKind::PermissionDenied => "; run this as root or as the daemon's user",
                _ => "; start it, or give its --state, or --server and --credential",
            },
            _ => "",
        };
        format!("{error}{hint}").into()
    }
}
