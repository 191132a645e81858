//! Where well-known programs look for more code by themselves.
//!
//! Only a source that is not confined needs this list. A confined one cannot read those places.

use std::fs;
use std::path::{Path, PathBuf};

use super::Code;
use crate::app::Environment;
use crate::source::Command;
use crate::text::fits_wildcard;

struct Lookup {
    /// A wildcard for the program's name.
    program: &'static str,
    /// Each holds a list of paths.
    variables: &'static [&'static str],
    in_home: &'static [&'static str],
    /// Wildcards for what it takes from the working folder, or from beside its script.
    nearby: &'static [&'static str],
    /// It also takes a folder there that holds this file.
    package_mark: Option<&'static str>,
}

const LOOKUPS: [Lookup; 7] = [
    Lookup {
        program: "*",
        variables: &["BASH_ENV", "LD_LIBRARY_PATH", "LD_PRELOAD"],
        in_home: &[],
        nearby: &[],
        package_mark: None,
    },
    Lookup {
        program: "python*",
        variables: &["PYTHONHOME", "PYTHONPATH", "PYTHONUSERBASE"],
        in_home: &[],
        nearby: &["*.py", "*.pyc", "*.so", "__pycache__"],
        package_mark: Some("__init__.py"),
    },
    Lookup {
        program: "node",
        variables: &["NODE_PATH"],
        in_home: &["node_modules", ".node_modules", ".node_libraries"],
        nearby: &["*.js", "*.cjs", "*.mjs", "node_modules"],
        package_mark: None,
    },
    Lookup {
        program: "perl",
        variables: &["PERL5LIB", "PERLLIB"],
        in_home: &[],
        nearby: &[],
        package_mark: None,
    },
    Lookup {
        program: "ruby",
        variables: &["GEM_HOME", "GEM_PATH", "RUBYLIB"],
        in_home: &[".gem", ".local/share/gem"],
        nearby: &["*.rb"],
        package_mark: None,
    },
    Lookup {
        program: "git",
        variables: &["GIT_CONFIG_GLOBAL"],
        in_home: &[".gitconfig", ".config/git"],
        nearby: &[],
        package_mark: None,
    },
    Lookup {
        program: "curl",
        variables: &[],
        in_home: &[".curlrc", ".config/curlrc"],
        nearby: &[],
        package_mark: None,
    },
];

impl Code {
    /// Its libraries, and whatever else it may pick up.
    pub fn loadable(&self, command: &Command, environment: &Environment) -> Vec<PathBuf> {
        let mut paths = self.libraries.clone();
        let scripts = self.programs.iter().filter_map(|path| path.parent());
        let folders = scripts.filter(|folder| !super::is_system_folder(folder));
        let folders = Vec::from_iter(folders.chain([&*command.folder]));
        for lookup in &LOOKUPS {
            if !self
                .names
                .iter()
                .any(|name| fits_wildcard(lookup.program, name))
            {
                continue;
            }
            for list in lookup
                .variables
                .iter()
                .filter_map(|name| environment.path(name))
            {
                paths.extend(std::env::split_paths(&list).map(|path| command.folder.join(path)));
            }
            if let Some(home) = environment.path("HOME") {
                paths.extend(lookup.in_home.iter().map(|name| home.join(name)));
            }
            let is_taken = |path: &Path| {
                let name = path.file_name().unwrap_or_default().to_string_lossy();
                let is_package = || {
                    lookup
                        .package_mark
                        .is_some_and(|mark| path.join(mark).exists())
                };
                lookup
                    .nearby
                    .iter()
                    .any(|wildcard| fits_wildcard(wildcard, &name))
                    || is_package()
            };
            let entries = folders.iter().flat_map(fs::read_dir).flatten().flatten();
            paths.extend(
                entries
                    .map(|entry| entry.path())
                    .filter(|path| is_taken(path)),
            );
        }
        // A script calls other programs by name.
        for folder in environment.program_folders() {
            if !super::is_system_folder(&folder) {
                let called = self.names.iter().map(|name| folder.join(name));
                paths.extend(called.filter(|path| path.is_file()));
            }
        }
        paths
    }
}
