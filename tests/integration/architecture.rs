//! What `docs/architecture.md` says of the source.

use std::fs;
use std::path::{Path, PathBuf};

fn source(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(name)
}

/// The text of every Rust file at or below `path`.
fn code_at(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .map(|entry| code_at(&entry.unwrap().path()))
            .collect(),
        Err(_) if path.extension().is_some_and(|ending| ending == "rs") => {
            fs::read_to_string(path).unwrap()
        }
        Err(_) => String::new(),
    }
}

/// Whether `module` has a path to `other` from the crate's root, alone or in a list.
fn imports(module: &str, other: &str) -> bool {
    let code = code_at(&source(module)) + &code_at(&source(&format!("{module}.rs")));
    code.split("crate::").skip(1).any(|path| {
        let mut words = path
            .split(';')
            .next()
            .unwrap()
            .split(|c: char| !c.is_alphanumeric() && c != '_');
        if path.starts_with('{') {
            words.any(|word| word == other)
        } else {
            words.next() == Some(other)
        }
    })
}

#[test]
fn proxy_and_control_do_not_import_each_other() {
    assert!(
        imports("app", "proxy") && imports("app", "control"),
        "imports are not recognised"
    );
    assert!(!imports("proxy", "control"));
    assert!(!imports("control", "proxy"));
}

#[test]
fn the_only_public_item_is_main() {
    let root = code_at(&source("lib.rs")).replace("#[cfg(fuzzing)]\npub mod fuzz;", "");
    let public: Vec<_> = root
        .lines()
        .filter(|line| line.starts_with("pub "))
        .collect();
    assert_eq!(public, ["pub use cli::main;"]);
}
