//! The real machines under stateright.
//!
//! A scenario is a script of events, each with alternatives, and each of which may come at any step.
//! Between them servers take their steps in a fixed order, from which a run may depart a bounded
//! number of times. Within those bounds every run is explored.

mod scenarios;
mod world;

use stateright::{Model, Property};

use self::world::{Event, Step, World};
use super::Flaw;
use crate::View;

#[derive(Clone)]
struct Scenario {
    view: View,
    /// Happens before the exploration, each event followed by all the steps that it allows.
    prelude: Vec<Event>,
    script: Vec<Vec<Event>>,
    /// None lets steps come in any order.
    departures: Option<u8>,
    flaw: Option<Flaw>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct State {
    world: World,
    events_done: usize,
    departures: u8,
    /// The script is over and no step is left.
    at_rest: bool,
}

#[derive(Clone, Debug, PartialEq)]
enum Action {
    Event(Event),
    Step(Step),
    Depart(Step),
}

const ONE_PRIMARY: &str = "never two primaries";
const NOTHING_LOST: &str = "no acknowledged update is lost";
const FRESH_READS: &str = "a synchronized read sees what was acknowledged";
const CONVERGES: &str = "all locations converge";

impl Model for Scenario {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let mut world = World::new(self.view.clone(), self.flaw);
        world.rest();
        for event in &self.prelude {
            world.undergo(event);
            world.rest();
        }
        vec![State { world, events_done: 0, departures: 0, at_rest: false }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        let events = self.script.get(state.events_done).into_iter().flatten();
        actions.extend(events.cloned().map(Action::Event));
        let mut steps = state.world.steps();
        actions.extend(steps.next().map(Action::Step));
        match self.departures {
            None => actions.extend(steps.map(Action::Step)),
            Some(limit) if state.departures < limit => actions.extend(steps.map(Action::Depart)),
            Some(_) => {}
        }
    }

    fn next_state(&self, last: &State, action: Action) -> Option<State> {
        let mut state = last.clone();
        match &action {
            Action::Event(event) => state.world.undergo(event),
            Action::Step(step) | Action::Depart(step) => state.world.take(*step),
        }
        state.events_done += usize::from(matches!(action, Action::Event(_)));
        state.departures += u8::from(matches!(action, Action::Depart(_)));
        state.at_rest =
            state.events_done == self.script.len() && state.world.steps().next().is_none();
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(ONE_PRIMARY, |_, it: &State| it.world.has_one_primary_at_most()),
            Property::always(NOTHING_LOST, |_, it: &State| it.world.keeps_acknowledged()),
            Property::always(FRESH_READS, |_, it: &State| !it.world.read_stale),
            Property::always(CONVERGES, |_, it: &State| {
                it.world.is_undamaged() && (!it.at_rest || it.world.clone().heals())
            }),
            Property::sometimes("the script ends with an update acknowledged", |_, it: &State| {
                it.at_rest && !it.world.acknowledged.is_empty()
            }),
        ]
    }
}
