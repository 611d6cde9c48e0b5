//! What this server's long steps are doing, for whoever watches their jobs.

use std::collections::HashMap;
use std::sync::Arc;

use celldb::{JobId, Traffic};
use fileset::FilesetId;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use transfer::Control;

use crate::{Member, Node};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Activity {
    /// Words that follow "the job is".
    pub doing: Option<String>,
    pub traffic: Option<Traffic>,
    pub total_bytes: Option<u64>,
    /// It waits for `job cutover`.
    pub is_held: bool,
}

/// One step's.
#[derive(Default)]
pub(crate) struct Gauge {
    pub activity: Mutex<Activity>,
    pub controls: Mutex<Vec<Arc<Control>>>,
}

/// By cell and job.
pub(crate) type Gauges = Mutex<HashMap<(FilesetId, JobId), Arc<Gauge>>>;

impl Gauge {
    pub(crate) fn traffic(&self) -> Traffic {
        let controls = self.controls.lock();
        let all = controls.iter().map(|control| control.progress());
        all.map(|it| Traffic { data_bytes: it.data_bytes, wire_bytes: it.wire_bytes }).sum()
    }

    pub(crate) fn say(&self, doing: String) {
        self.activity.lock().doing = Some(doing);
    }
}

impl Node {
    pub fn activity(&self, member: &Member, job: JobId) -> Option<Activity> {
        let gauge = self.workers.busy.lock().get(&(member.cell.id, job))?.clone();
        let (mut activity, controls) =
            (gauge.activity.lock().clone(), gauge.controls.lock().clone());
        activity.traffic = (!controls.is_empty()).then(|| gauge.traffic()).or(activity.traffic);
        if controls.iter().any(|control| control.progress().is_slowing_writers) {
            activity.doing.iter_mut().for_each(|doing| *doing += ", with its writers slowed");
        }
        Some(activity)
    }
}
