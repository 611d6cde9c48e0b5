use std::error::Error;
use std::path::Path;
use std::{env, fs};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=peer.x");
    let rust = xdrgen::generate(&fs::read_to_string("peer.x")?);
    let rust = rust.map_err(|error| format!("peer.x, {error}"))?;
    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join("peer.rs"), rust)?)
}
