//! What both commands do alike.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{fs, io};

use clap::CommandFactory;
use clap_complete::Shell;

pub(crate) const WRONG_USAGE: u8 = 2;

pub(crate) fn state_dir(given: Option<PathBuf>) -> Result<PathBuf, &'static str> {
    if let Some(given) = given {
        return Ok(given);
    }
    if rustix::process::geteuid().is_root() {
        return Ok("/var/lib/glamour".into());
    }
    let xdg =
        std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let base = xdg.or_else(|| Some(std::env::home_dir()?.join(".local/state")));
    Ok(base.ok_or("there is no home directory to keep state in; give --state DIR")?.join("glamour"))
}

/// Other people's text cannot move the cursor or start a line.
pub(crate) fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}

/// Ends a command with one line that names the cause.
pub(crate) fn stop(cause: &str, code: ExitCode) -> ExitCode {
    eprintln!("{}: {}", env!("CARGO_BIN_NAME"), printable(cause));
    code
}

/// `write-manual DIR`, for packagers. clap is not told of it, since it completes even hidden commands.
pub(crate) fn write_manual_if_asked<Arguments: CommandFactory>() -> Option<ExitCode> {
    let [_, command, dir] = Vec::from_iter(std::env::args_os()).try_into().ok()?;
    let dir = Path::new(&dir);
    (command == "write-manual").then(|| match write_manual::<Arguments>(dir) {
        Ok(()) => ExitCode::SUCCESS,
        Err(cause) => {
            stop(&format!("cannot write in {}: {cause}", dir.display()), ExitCode::FAILURE)
        }
    })
}

/// Makes `man/`, and the completions of three shells in `completions/`.
fn write_manual<Arguments: CommandFactory>(dir: &Path) -> io::Result<()> {
    let [pages, completions] = ["man", "completions"].map(|name| dir.join(name));
    [&pages, &completions].into_iter().try_for_each(fs::create_dir_all)?;
    let name = env!("CARGO_BIN_NAME");
    let write =
        |shell| clap_complete::generate_to(shell, &mut Arguments::command(), name, &completions);
    write(Shell::Fish)?;
    write(Shell::Zsh)?;
    // clap spells a hyphen in the program's name in two ways, and so finds no subcommand.
    let bash = write(Shell::Bash)?;
    let [wrong, right] = ["__subcmd__", "__"].map(|hyphen| name.replace('-', hyphen));
    fs::write(&bash, fs::read_to_string(&bash)?.replace(&wrong, &right))?;
    clap_mangen::generate_to(Arguments::command(), pages)
}
