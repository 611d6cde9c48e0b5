//! `schedule`: its arguments, what it asks, and how schedules are shown.

use std::time::Duration;

use adminserver::Failure;
use adminserver::api::{ListSchedules, ScheduleView};
use celldb::{Change, Schedule, UnixTime};
use clap::Subcommand;
use names::Label;

use crate::options::examples;
use crate::output::{joined, table};
use crate::session::Session;

#[derive(Debug, Subcommand)]
pub(crate) enum ScheduleCommand {
    /// Now and in every period, take a snapshot and keep the newest; or release a replica
    #[command(after_help = examples!("schedule add home --every 1h --keep 24", "schedule add home --every 1day --keep 30 --name daily", "schedule add tools-ro --every 1day"))]
    Add {
        fileset: Label,
        /// Periods count from midnight UTC
        #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
        every: Duration,
        /// How many snapshots; not for a replica
        #[arg(long, value_name = "COUNT")]
        keep: Option<u32>,
        /// What its snapshots' names begin with
        #[arg(long, default_value = "auto")]
        name: Label,
    },
    /// List the schedules
    #[command(after_help = examples!("schedule list"))]
    List,
    /// Stop a schedule; its snapshots stay
    #[command(after_help = examples!("schedule remove home --name daily"))]
    Remove {
        fileset: Label,
        /// [default: its only one]
        #[arg(long)]
        name: Option<Label>,
    },
}

impl Session {
    pub(crate) fn run_schedule(&self, command: ScheduleCommand) -> Result<(), Failure> {
        match command {
            ScheduleCommand::Add { fileset, every, keep, name } => {
                let schedule = Schedule {
                    name,
                    every_seconds: every.as_secs(),
                    keep: keep.unwrap_or(0),
                    last: UnixTime::default(),
                };
                self.change(Change::AddSchedule { name: fileset, schedule })
            }
            ScheduleCommand::List => {
                self.show(&self.ask(ListSchedules {})?, |list| schedules(list))
            }
            ScheduleCommand::Remove { fileset, name } => {
                self.change(Change::RemoveSchedule { name: fileset, schedule: name })
            }
        }
    }
}

fn schedules(schedules: &[ScheduleView]) -> String {
    let every = |schedule: &ScheduleView| {
        humantime::format_duration(Duration::from_secs(schedule.every_seconds)).to_string()
    };
    let row = |s: &ScheduleView| {
        [
            s.fileset.to_string(),
            s.name.to_string(),
            every(s),
            joined((s.keep > 0).then_some(s.keep)),
            joined((s.keep > 0).then_some(s.snapshots)),
            joined(&s.inherited_from),
        ]
    };
    table(
        ["FILESET", "SCHEDULE", "EVERY", "KEEP", "SNAPSHOTS", "INHERITED FROM"],
        schedules.iter().map(row),
    )
}
