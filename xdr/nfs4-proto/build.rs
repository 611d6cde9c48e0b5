use std::error::Error;
use std::path::Path;
use std::{env, fs};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=nfs4.x");
    let description = fs::read_to_string("nfs4.x")?;
    let rust = xdrgen::generate(&description).map_err(|error| format!("nfs4.x, {error}"))?;
    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join("nfs4.rs"), rust)?)
}
