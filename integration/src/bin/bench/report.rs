//! Prints figures as they come, and remembers whether one missed its target.

use std::process::ExitCode;

#[derive(Default)]
pub(crate) struct Report {
    missed: bool,
}

impl Report {
    pub(crate) fn figure(&self, name: &str, value: f64, unit: &str) {
        println!("{}", line(name, value, unit));
    }

    pub(crate) fn at_most(&mut self, name: &str, value: f64, unit: &str, limit: f64) {
        self.judge(&line(name, value, unit), &format!("at most {limit}"), value <= limit);
    }

    pub(crate) fn at_least(&mut self, name: &str, value: f64, unit: &str, limit: f64) {
        self.judge(&line(name, value, unit), &format!("at least {limit}"), value >= limit);
    }

    fn judge(&mut self, line: &str, target: &str, is_met: bool) {
        self.missed |= !is_met;
        println!("{line:<54} {target}: {}", if is_met { "met" } else { "MISSED" });
    }

    pub(crate) fn exit_code(&self) -> ExitCode {
        if self.missed { ExitCode::FAILURE } else { ExitCode::SUCCESS }
    }
}

fn line(name: &str, value: f64, unit: &str) -> String {
    let decimals = if value.fract() == 0.0 { 0 } else { 3 };
    format!("{name:<34}{value:>12.decimals$} {unit}")
}

pub(crate) fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
