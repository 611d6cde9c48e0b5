//! Watching what the store logs on this thread.

use std::cell::RefCell;
use std::fmt::{Debug, Write};
use std::rc::Rc;
use std::sync::Once;

use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

type Watcher = Box<dyn FnMut(&Metadata, String)>;

thread_local! {
    static WATCHER: RefCell<Option<Watcher>> = const { RefCell::new(None) };
}

/// Runs `work`, and collects what `watch` makes of each event, which waits for it.
pub(crate) fn during<T: 'static>(
    work: impl FnOnce(),
    mut watch: impl FnMut(&Metadata, String) -> Option<T> + 'static,
) -> Vec<T> {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| tracing::subscriber::set_global_default(Relay).unwrap());
    let seen = Rc::new(RefCell::new(Vec::new()));
    let sink = seen.clone();
    WATCHER
        .set(Some(Box::new(move |metadata, text| sink.borrow_mut().extend(watch(metadata, text)))));
    work();
    WATCHER.set(None);
    seen.take()
}

struct Relay;

impl Subscriber for Relay {
    fn event(&self, event: &Event) {
        let mut text = String::new();
        event.record(&mut |_: &Field, value: &dyn Debug| write!(text, "{value:?}").unwrap());
        WATCHER.with_borrow_mut(|it| it.as_mut().map(|watch| watch(event.metadata(), text)));
    }

    fn enabled(&self, _: &Metadata) -> bool {
        true
    }

    fn new_span(&self, _: &Attributes) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}
