//! What `docs/architecture.md` says of the source.

use std::fs;
use std::path::{Path, PathBuf};

use proc_macro2::{TokenStream, TokenTree};

/// The lowest layer comes first. A module may import only from earlier rows.
type Layers = &'static [&'static [&'static str]];

const CRATE: Layers = &[
    &[
        "backoff", "crypto", "helper", "lines", "memory", "refusal", "text",
    ],
    &["clock", "files", "log", "overload", "secret"],
    &["dpop", "source"],
    &["provider"],
    &["policy"],
    &["audit", "calls", "config", "net"],
    &["oauth", "protocol", "sandbox"],
    &["aws", "identity"],
    &["credentials"],
    &["control", "proxy"],
    &["app"],
    &["cli", "fuzz"],
    &["lib", "main"],
];

const CONTROL: Layers = &[
    &["store"],
    &["records"],
    &["state", "validate"],
    &["auth"],
    &["oauth"],
    &["ops"],
    &["http"],
];

const CONTROL_HTTP: Layers = &[&["extract"], &["api", "pages"]];

#[test]
fn a_module_imports_only_from_the_layers_below_it() {
    let mut faults = Vec::new();
    for file in rust_files(&source()) {
        let relative = file.strip_prefix(source()).unwrap().with_extension("");
        let module = relative.to_str().unwrap().replace('/', "::");
        faults.extend(faults_in(&module, &fs::read_to_string(&file).unwrap()));
    }
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

#[test]
fn proxy_and_control_do_not_import_each_other() {
    assert_eq!(
        faults_in("proxy::forward", "use crate::control::Store;").len(),
        1
    );
    assert_eq!(faults_in("control", "use crate::proxy;").len(), 1);
    assert_eq!(faults_in("app", "use crate::{control, proxy};").len(), 0);
}

#[test]
fn an_import_from_above_is_found_however_it_is_written() {
    for code in [
        "use crate::control::ops::feed;",
        "use crate::control::{store::Row, ops::{feed, tools}};",
        "use crate::{clock::DAY, control::ops};",
        "use super::super::ops;",
        "use super::{super::ops as operations, Token};",
        "use crate::control::describe_policy;",
        "use crate::control::*;",
        "fn f() { g(crate::control::ops::feed::build) }",
        "mod inner { use super::super::super::ops; }",
    ] {
        assert!(
            !faults_in("control::records::tool", code).is_empty(),
            "{code}"
        );
    }
    assert_eq!(
        faults_in("control::http::pages", "use super::api;").len(),
        1
    );
    assert_eq!(faults_in("control::unplaced", "").len(), 1);
    let harmless = "use crate::control::store::Row; // crate::control::ops\n";
    assert_eq!(faults_in("control::records::tool", harmless).len(), 0);
}

#[test]
fn the_only_public_item_is_main() {
    let root = fs::read_to_string(source().join("lib.rs")).unwrap();
    let root = root.replace("#[cfg(fuzzing)]\npub mod fuzz;", "");
    let public: Vec<_> = root
        .lines()
        .filter(|line| line.starts_with("pub "))
        .collect();
    assert_eq!(public, ["pub use cli::main;"]);
}

/// What is wrong with the imports of `code`, which is the file of `module`.
fn faults_in(module: &str, code: &str) -> Vec<String> {
    let here: Vec<_> = module.split("::").map(str::to_owned).collect();
    let mut imports = Vec::new();
    find_paths(code.parse().unwrap(), &here, &mut imports);

    let mut faults = Vec::new();
    for (parent, layers) in [
        ("", CRATE),
        ("control", CONTROL),
        ("control::http", CONTROL_HTTP),
    ] {
        let parent: Vec<_> = parent.split_terminator("::").map(str::to_owned).collect();
        let Some([own_name, ..]) = here.strip_prefix(&parent[..]) else {
            continue;
        };
        let layer_of = |name: &str| layers.iter().position(|layer| layer.contains(&name));
        let Some(own_layer) = layer_of(own_name) else {
            faults.push(format!(
                "{module} is in no layer; add it to one in {}",
                file!()
            ));
            continue;
        };
        for import in &imports {
            let Some(rest) = import.strip_prefix(&parent[..]) else {
                continue;
            };
            // The parent's own items count as above every layer, since it re-exports from them all.
            let is_allowed = rest.first().is_some_and(|name| {
                name == own_name || layer_of(name).is_some_and(|layer| layer < own_layer)
            });
            if !is_allowed {
                faults.push(format!("{module} may not import {}", import.join("::")));
            }
        }
    }
    faults
}

/// Collects every path that starts at `crate` or `super`, as a path from the crate's root.
fn find_paths(code: TokenStream, module: &[String], found: &mut Vec<Vec<String>>) {
    let tokens: Vec<_> = code.into_iter().collect();
    let is = |at: Option<usize>, text: &str| {
        at.and_then(|at| tokens.get(at))
            .is_some_and(|token| token.to_string() == text)
    };
    for (at, token) in tokens.iter().enumerate() {
        let follows_separator = is(at.checked_sub(1), ":") && is(at.checked_sub(2), ":");
        let starts_path = is(Some(at + 1), ":") && !follows_separator;
        match token {
            TokenTree::Ident(word) if starts_path && (word == "crate" || word == "super") => {
                read_path(&tokens[at..], module.to_vec(), found);
            }
            TokenTree::Group(body) if is(at.checked_sub(2), "mod") => {
                let inner = [module, &[tokens[at - 1].to_string()]].concat();
                find_paths(body.stream(), &inner, found);
            }
            // After `::` it is a list of imports, which `read_path` has read.
            TokenTree::Group(group) if !follows_separator => {
                find_paths(group.stream(), module, found)
            }
            _ => {}
        }
    }
}

/// Reads the path at the start of `tokens`, relative to `path`. A `{..}` list gives several.
fn read_path(tokens: &[TokenTree], mut path: Vec<String>, found: &mut Vec<Vec<String>>) {
    let is_punct =
        |token: &TokenTree, mark| matches!(token, TokenTree::Punct(p) if p.as_char() == mark);
    match tokens.first() {
        None => return,
        Some(TokenTree::Group(list)) => {
            let items: Vec<_> = list.stream().into_iter().collect();
            for item in items.split(|token| is_punct(token, ',')) {
                read_path(item, path.clone(), found);
            }
            return;
        }
        Some(segment) => match &*segment.to_string() {
            "crate" => path.clear(),
            "super" => drop(path.pop()),
            "self" => {}
            name => path.push(name.to_owned()),
        },
    }
    match &tokens[1..] {
        [one, two, rest @ ..] if is_punct(one, ':') && is_punct(two, ':') => {
            read_path(rest, path, found)
        }
        _ => found.push(path),
    }
}

fn source() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

fn rust_files(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .flat_map(|entry| rust_files(&entry.unwrap().path()))
            .collect(),
        Err(_) if path.extension().is_some_and(|ending| ending == "rs") => vec![path.to_owned()],
        Err(_) => Vec::new(),
    }
}
