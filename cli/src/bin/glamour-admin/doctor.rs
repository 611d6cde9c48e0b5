//! `doctor`: shows each check, and the remedy for what it has found.

use adminserver::Failure;
use adminserver::api::{Check, Examine};
use names::Host;

use crate::output::counted;
use crate::session::Session;
use crate::shared::printable;

impl Session {
    pub(crate) fn doctor(&self, domain: Option<Host>) -> Result<(), Failure> {
        let checks = self.ask(Examine { domain })?;
        self.show(&checks, |all| all.iter().map(lines).collect())?;
        match checks.iter().map(|it| it.findings.len()).sum() {
            0 => Ok(()),
            count => Err(format!("found {}", counted(count, "problem")).into()),
        }
    }
}

fn lines(Check { name, findings }: &Check) -> String {
    let each = findings.iter().map(|it| {
        format!("       {}\n         remedy: {}\n", printable(&it.problem), printable(&it.remedy))
    });
    format!(
        "{:<6} {name}\n{}",
        if findings.is_empty() { "ok" } else { "FAILED" },
        String::from_iter(each)
    )
}
