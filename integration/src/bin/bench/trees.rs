//! Trees of small files.

use std::fs;
use std::path::PathBuf;

use integration::Server;

const FILES_PER_DIRECTORY: usize = 100;

/// The directory and the name of a file.
pub(crate) fn place_of(number: usize) -> (String, String) {
    (format!("dir-{}", number / FILES_PER_DIRECTORY), format!("file-{number}"))
}

/// Makes a managed fileset at `/NAME`, and returns a directory with the same files.
pub(crate) fn managed(server: &Server, name: &str, files: usize) -> PathBuf {
    let tree = server.dir(name);
    for (dir, file) in (0..files).map(place_of) {
        let made = fs::create_dir_all(tree.join(&dir));
        made.and_then(|()| fs::write(tree.join(dir).join(&file), file.repeat(50)))
            .expect("cannot write");
    }
    server.promote(name, &format!("/{name}"));
    server.admin().run(&format!("migrate {name} {}", server.name));
    tree
}
