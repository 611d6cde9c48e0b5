//! The tree of epochs that snapshots and forks make.
//!
//! Every row is stamped with the epoch in which it was written. A fileset or snapshot sees, for
//! each key, the newest row whose epoch is in its lineage. Taking a snapshot starts a new epoch and
//! touches no row.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::wire::{Wire, wire};

/// A line in the high half, and a count of the snapshots on that line in the low half. Each fork
/// starts a higher line, so epochs grow from a lineage's root to its tip, and mostly by one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Epoch(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub first: Epoch,
    pub last: Epoch,
}

/// Greater than its parent's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LayerId(pub u64);

/// Epochs that nobody can tell apart any longer. They need only one row for each key.
#[derive(Clone, Debug)]
struct Layer {
    parent: Option<LayerId>,
    spans: Vec<Span>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct History {
    layers: BTreeMap<LayerId, Layer>,
    last_layer: u64,
    last_line: u64,
}

/// The epochs that one layer sees, oldest first.
#[derive(Debug)]
pub(crate) struct Lineage {
    pub spans: Vec<Span>,
    /// Where the layer's own epochs start.
    pub own: Epoch,
}

/// Rows that nobody sees any longer are to be removed. `key` is how far that has come.
#[derive(Clone, Debug)]
pub(crate) struct Chore {
    pub span: Span,
    pub key: bytes::Bytes,
}

wire!(newtype Epoch, LayerId);
wire!(struct Span { first, last });
wire!(struct Layer { parent, spans });
wire!(struct History { layers, last_layer, last_line });
wire!(struct Chore { span, key });

impl Epoch {
    pub(crate) fn previous(self) -> Self {
        Self(self.0 - 1)
    }
}

impl History {
    /// A layer on a line of its own, which starts from `parent` or else from nothing.
    pub(crate) fn branch(&mut self, parent: Option<LayerId>) -> LayerId {
        self.last_line += 1;
        self.add(parent, Epoch(self.last_line << 32))
    }

    /// The layer that takes the writes once `tip` is a snapshot's.
    pub(crate) fn extend(&mut self, tip: LayerId) -> LayerId {
        let last = self.layers[&tip].spans.last().expect("a layer has an epoch").last;
        self.add(Some(tip), Epoch(last.0 + 1))
    }

    fn add(&mut self, parent: Option<LayerId>, epoch: Epoch) -> LayerId {
        self.last_layer += 1;
        let spans = vec![Span { first: epoch, last: epoch }];
        self.layers.insert(LayerId(self.last_layer), Layer { parent, spans });
        LayerId(self.last_layer)
    }

    /// Of the layers that are not `named`, drops those that nothing builds on and merges those
    /// with one child into it. Returns the epochs whose keys may now have rows too many.
    pub(crate) fn prune(&mut self, named: &BTreeSet<LayerId>) -> Vec<Span> {
        let mut children: BTreeMap<LayerId, Vec<LayerId>> = BTreeMap::new();
        let mut untidy = Vec::new();
        for id in self.layers.keys().copied().rev().collect::<Vec<_>>() {
            let parent = self.layers[&id].parent;
            let survivor = match children.remove(&id).as_deref().filter(|_| !named.contains(&id)) {
                None if !named.contains(&id) => {
                    untidy.extend(self.layers.remove(&id).into_iter().flat_map(|gone| gone.spans));
                    continue;
                }
                Some(&[child]) => {
                    untidy.extend(self.merge(id, child));
                    child
                }
                _ => id,
            };
            parent.inspect(|parent| children.entry(*parent).or_default().push(survivor));
        }
        untidy
    }

    /// Returns the epochs that the child had.
    fn merge(&mut self, parent: LayerId, child: LayerId) -> Vec<Span> {
        let mut merged = self.layers.remove(&parent).expect("the parent exists");
        let spans = self.layers[&child].spans.clone();
        join(&mut merged.spans, &spans);
        self.layers.insert(child, merged);
        spans
    }

    pub(crate) fn lineages(&self) -> BTreeMap<LayerId, Arc<Lineage>> {
        let mut lineages: BTreeMap<LayerId, Arc<Lineage>> = BTreeMap::new();
        for (id, layer) in &self.layers {
            let mut spans = layer.parent.map_or(Vec::new(), |id| lineages[&id].spans.clone());
            join(&mut spans, &layer.spans);
            lineages.insert(*id, Arc::new(Lineage { spans, own: layer.spans[0].first }));
        }
        lineages
    }
}

fn join(spans: &mut Vec<Span>, later: &[Span]) {
    for span in later {
        match spans.last_mut() {
            Some(last) if last.last == span.first.previous() => last.last = span.last,
            _ => spans.push(*span),
        }
    }
}

impl Lineage {
    /// The epoch that writes are stamped with.
    pub(crate) fn tip(&self) -> Epoch {
        self.spans.last().expect("a lineage has an epoch").last
    }

    /// The newest epoch of the lineage that is not after `epoch`.
    pub(crate) fn at_most(&self, epoch: Epoch) -> Option<Epoch> {
        let count = self.spans.partition_point(|span| span.first <= epoch);
        self.spans[..count].last().map(|span| span.last.min(epoch))
    }

    pub(crate) fn sees(&self, epoch: Epoch) -> bool {
        self.at_most(epoch) == Some(epoch)
    }

    pub(crate) fn owns(&self, epoch: Epoch) -> bool {
        epoch >= self.own && self.sees(epoch)
    }

    /// The epochs that this lineage has and `other` has not. Two lineages never meet again.
    pub(crate) fn beyond(&self, other: &Self) -> Vec<Span> {
        let rest = self.spans.iter().map(|span| match other.at_most(span.last) {
            Some(shared) if shared >= span.first => Span { first: Epoch(shared.0 + 1), ..*span },
            _ => *span,
        });
        rest.filter(|span| span.first <= span.last).collect()
    }
}
