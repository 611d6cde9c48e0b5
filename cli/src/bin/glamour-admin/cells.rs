//! `cell`: its arguments, what it asks, and how cells are shown.

use adminserver::Failure;
use adminserver::api::{CellView, CreateCell, ListCells, Recover};
use celldb::Change;
use clap::Subcommand;
use names::Label;
use serde_json::json;

use crate::options::{Settings, examples};
use crate::output::{joined, table};
use crate::session::Session;

#[derive(Debug, Subcommand)]
pub(crate) enum CellCommand {
    /// Found another cell on this server
    #[command(after_help = examples!("cell create lab", "--cell lab server invite"))]
    Create { name: Label },
    /// List this server's cells
    #[command(after_help = examples!("cell list"))]
    List,
    /// Change the cell: allow=RULE (repeatable), redirect=refer|forward, referrals=COUNT (the most locations in a referral), scrub_rate=BYTES|off (a second, for each server), scrub_every=TIME
    #[command(after_help = examples!("cell set allow=192.0.2.0/24 referrals=3", "cell set scrub_rate=50M scrub_every=1day"))]
    Set {
        #[command(flatten)]
        settings: Settings,
    },
    /// Go on from this server after a majority of the voters is lost for good, and remove those
    #[command(after_help = examples!("cell recover"))]
    Recover,
}

impl Session {
    pub(crate) fn run_cell(&self, command: CellCommand) -> Result<(), Failure> {
        match command {
            CellCommand::Create { name } => {
                self.ask(CreateCell { name: name.clone() })?;
                self.show(&json!({ "name": name }), |_| String::new())
            }
            CellCommand::List => self.show(&self.ask(ListCells {})?, |list| cells(list)),
            CellCommand::Set { settings } => {
                self.change(Change::SetCell { settings: settings.settings })
            }
            CellCommand::Recover => {
                let lost = joined(self.ask(Recover { dry_run: true })?);
                self.confirm(&format!("This removes {lost} from the cell, with any changes that only they knew of. They must be switched off, not just cut off."))?;
                let removed = self.ask(Recover { dry_run: false })?;
                self.show(&json!({ "removed": removed }), |_| {
                    format!("recovered, without {}\n", joined(&removed))
                })
            }
        }
    }
}

fn cells(cells: &[CellView]) -> String {
    let allow = |cell: &CellView| {
        if cell.allow.is_empty() { "loopback".into() } else { cell.allow.join(" ") }
    };
    let row = |c: &CellView| {
        [
            c.name.to_string(),
            c.servers.to_string(),
            c.filesets.to_string(),
            c.referrals.to_string(),
            allow(c),
        ]
    };
    table(["CELL", "SERVERS", "FILESETS", "REFERRALS", "ALLOW"], cells.iter().map(row))
}
