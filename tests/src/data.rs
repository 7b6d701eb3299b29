//! Public test data, which is not part of the project, and other programs' readings of it.

use std::path::{Path, PathBuf};
use std::process::Command;
use steadyd_proto::mrt::{Entry, Reader};

/// A file under `$STEADYD_DATA`. A test that calls this is ignored unless `cfg(has_data)`.
pub fn file(name: &str) -> PathBuf {
    let directory = std::env::var_os("STEADYD_DATA").expect("$STEADYD_DATA is not set");
    let path = Path::new(&directory).join(name);
    assert!(path.exists(), "{} is missing", path.display());
    path
}

/// Whether there is data.
pub fn is_given() -> bool {
    std::env::var_os("STEADYD_DATA").is_some()
}

/// What a program prints about a file. Some files end early on purpose, so it may fail.
pub fn read_with(program: &str, arguments: &[&str], path: &Path) -> Vec<u8> {
    let output = Command::new(program)
        .args(arguments)
        .arg(path)
        .output()
        .unwrap_or_else(|e| panic!("{program}: {e}"));
    assert!(!output.stdout.is_empty(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// Every entry of a compressed MRT file, as steadyd decodes it.
pub fn mrt(path: &Path) -> Vec<Entry> {
    let bytes =
        read_with(if path.extension().unwrap() == "bz2" { "bzcat" } else { "zcat" }, &[], path);
    let mut rest = &bytes[..];
    let mut reader = Reader::default();
    let mut entries = Vec::new();
    while let Some((header, after)) = rest.split_first_chunk()
        && let Some((body, after)) = after.split_at_checked(Reader::body_len(header))
    {
        entries.extend(reader.read(header, body).unwrap());
        rest = after;
    }
    entries
}
