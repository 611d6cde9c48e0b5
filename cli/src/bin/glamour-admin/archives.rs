//! `dump` and `load`.

use std::io::{self, IsTerminal, Read, Write};

use adminserver::Failure;
use adminserver::api::{AdvanceArchive, OpenArchive, Show, Stream};
use dmserver::{PIECE_BYTES, Progress};
use fileset::archive::Summary;
use indicatif::{ProgressBar, ProgressStyle};
use names::{Label, Selection};
use peer::Blob;

use crate::output::counted;
use crate::session::Session;
use crate::shared::printable;

fn byte_counter() -> Result<ProgressBar, Failure> {
    let style =
        ProgressStyle::with_template("{spinner} {binary_bytes} {binary_bytes_per_sec} {elapsed}")?;
    Ok(ProgressBar::no_length().with_style(style).with_finish(indicatif::ProgressFinish::AndClear))
}

fn warn_of(summary: &Summary) {
    summary.warnings.iter().for_each(|warning| eprintln!("warning: {}", printable(warning)));
    match summary.warning_count - summary.warnings.len() as u64 {
        0 => {}
        more => eprintln!("warning: and {more} more"),
    }
}

impl Session {
    fn advance(&self, stream: Stream, piece: Option<&[u8]>) -> Result<Progress, Failure> {
        loop {
            match self
                .ask(AdvanceArchive { stream, piece: piece.map(|piece| Blob(piece.into())) })?
            {
                Progress::Waiting => {}
                progress => return Ok(progress),
            }
        }
    }

    /// Names the directories whose files belong to other filesets, and so are not in the archive.
    fn warn_of_omissions(&self, what: &Selection) -> Result<(), Failure> {
        let fileset = self.ask(Show { name: what.fileset().clone() })?;
        for junction in fileset.junctions {
            eprintln!(
                "warning: {} is a junction to {}, which needs a dump of its own",
                printable(&junction.path.to_string()),
                printable(&junction.target)
            );
        }
        let Selection::Snapshot(name) = what else { return Ok(()) };
        let snapshot = fileset.snapshots.into_iter().find(|it| it.name == name.snapshot);
        for path in snapshot.into_iter().flat_map(|it| it.lacks) {
            eprintln!(
                "warning: the snapshot lacks {}, which was a fileset of its own at the time",
                printable(&path.to_string())
            );
        }
        Ok(())
    }

    pub(crate) fn dump(&self, what: Selection) -> Result<(), Failure> {
        if io::stdout().is_terminal() {
            return Err(
                "the archive goes to standard output; redirect that to a file or a pipe".into()
            );
        }
        self.warn_of_omissions(&what)?;
        let (stream, counter) = (self.ask(OpenArchive { what, is_load: false })?, byte_counter()?);
        let mut output = io::stdout().lock();
        let unwritten = |cause| format!("cannot write the archive: {cause}");
        let summary = loop {
            match self
                .advance(stream, None)
                .map_err(|cause| format!("{cause}; the archive is incomplete"))?
            {
                Progress::Ended(summary) => break summary,
                Progress::Piece(Blob(piece)) => output
                    .write_all(&piece)
                    .map(|()| counter.inc(piece.len() as u64))
                    .map_err(unwritten)?,
                Progress::Taken | Progress::Waiting => {}
            }
        };
        drop(counter);
        warn_of(&summary);
        output.flush().map_err(unwritten)?;
        match summary.damaged {
            0 => Ok(()),
            count => Err(format!(
                "the archive is incomplete: it lacks {}; `glamour-admin check` names all",
                counted(count as usize, "damaged file")
            )
            .into()),
        }
    }

    pub(crate) fn load(&self, name: Label) -> Result<(), Failure> {
        if io::stdin().is_terminal() {
            return Err(
                "the archive comes from standard input; redirect that from a file or a pipe".into(),
            );
        }
        let advise = |cause: Failure| match cause.to_string().starts_with("there is no fileset") {
            true => format!("{cause}, and `glamour-admin create {name}` makes one").into(),
            false => cause,
        };
        let objects = self.ask(Show { name: name.clone() }).map_err(advise)?.objects;
        if objects.is_some_and(|objects| objects > 1) {
            self.confirm(&format!(
                "{name} is not empty, and the archive's files will replace those with their names."
            ))?;
        }
        let stream = self.ask(OpenArchive { what: Selection::Fileset(name), is_load: true })?;
        let summary = self
            .feed(stream)
            .map_err(|cause| format!("{cause}; any members before that stay loaded"))?;
        // Whatever writes the archive may not be done with its padding.
        io::copy(&mut io::stdin(), &mut io::sink())?;
        warn_of(&summary);
        self.show(&summary, |_| String::new())
    }

    fn feed(&self, stream: Stream) -> Result<Summary, Failure> {
        let (counter, mut piece) = (byte_counter()?, Vec::new());
        loop {
            piece.clear();
            let count = io::stdin()
                .take(PIECE_BYTES as u64)
                .read_to_end(&mut piece)
                .map_err(|cause| format!("cannot read the archive: {cause}"))?;
            counter.inc(count as u64);
            if let Progress::Ended(summary) = self.advance(stream, (count > 0).then_some(&piece))? {
                return Ok(summary);
            }
        }
    }
}
