//! Lists the OIDs of the server's built-in functions by their names in `fmgroids.h`.

use std::error::Error;
use std::path::Path;
use std::process::Command;
use std::{env, fs};

fn main() -> Result<(), Box<dyn Error>> {
    let pg_config = env::var("PGRX_PG_CONFIG_PATH").unwrap_or("pg_config".into());
    let directory = String::from_utf8(Command::new(pg_config).arg("--includedir-server").output()?.stdout)?;
    let header = Path::new(directory.trim()).join("utils/fmgroids.h");
    println!("cargo::rerun-if-env-changed=PGRX_PG_CONFIG_PATH");
    println!("cargo::rerun-if-changed={}", header.display());

    let text = fs::read_to_string(header)?;
    let definitions = text.lines().filter_map(|line| line.strip_prefix("#define F_")?.split_once(' '));
    let mut functions = definitions
        .map(|(name, oid)| Ok((name, oid.parse()?)))
        .collect::<Result<Vec<(&str, u32)>, Box<dyn Error>>>()?;
    functions.sort_unstable();
    let table = format!("static FUNCTION_OIDS: &[(&str, u32)] = &{functions:?};");
    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join("function_oids.rs"), table)?)
}
