//! Where well-known programs look for more code by themselves.
//!
//! A confined source does not rest on this list. It cannot read what its sandbox can write.

use std::fs;
use std::path::{Path, PathBuf};

use super::code::path_of;
use super::{Code, git, is_system_folder};
use crate::app::Environment;
use crate::source::Command;
use crate::text::fits_wildcard;

struct Lookup {
    /// A wildcard for the program's name.
    program: &'static str,
    /// Each holds a list of paths.
    variables: &'static [&'static str],
    in_home: &'static [&'static str],
    /// Wildcards for what it takes from beside its script.
    nearby: &'static [&'static str],
    /// It also takes a folder there that holds this file.
    package_mark: Option<&'static str>,
    /// With one of these flags, or a program on standard input, it looks in the working folder too.
    inline_flags: &'static [char],
    /// What it finds by going up from its script's folder, or from the working folder.
    above_script: &'static [&'static str],
    above_work: fn(&Path) -> Vec<PathBuf>,
}

const ANY: Lookup = Lookup {
    program: "*",
    variables: &[],
    in_home: &[],
    nearby: &[],
    package_mark: None,
    inline_flags: &[],
    above_script: &[],
    above_work: |_| Vec::new(),
};

const LOOKUPS: [Lookup; 8] = [
    Lookup {
        variables: &["BASH_ENV", "LD_LIBRARY_PATH", "LD_PRELOAD"],
        ..ANY
    },
    Lookup {
        program: "python*",
        variables: &["PYTHONHOME", "PYTHONPATH", "PYTHONUSERBASE"],
        nearby: &["*.py", "*.pyc", "*.so", "__pycache__"],
        package_mark: Some("__init__.py"),
        inline_flags: &['c', 'm'],
        ..ANY
    },
    Lookup {
        program: "node",
        variables: &["NODE_PATH"],
        in_home: &["node_modules", ".node_modules", ".node_libraries"],
        nearby: &["*.js", "*.cjs", "*.mjs"],
        inline_flags: &['e', 'p', 'r'],
        above_script: &["node_modules"],
        ..ANY
    },
    Lookup {
        program: "perl",
        variables: &["PERL5LIB", "PERLLIB"],
        ..ANY
    },
    Lookup {
        program: "ruby",
        variables: &["GEM_HOME", "GEM_PATH", "RUBYLIB"],
        in_home: &[".gem", ".local/share/gem"],
        nearby: &["*.rb"],
        inline_flags: &['e', 'r', 'I'],
        ..ANY
    },
    Lookup {
        program: "git",
        variables: &["GIT_CONFIG_GLOBAL", "GIT_CONFIG_SYSTEM", "GIT_EXEC_PATH"],
        in_home: &[".gitconfig", ".config/git"],
        above_work: git::settings,
        ..ANY
    },
    Lookup {
        program: "curl",
        in_home: &[".curlrc", ".config/curlrc"],
        ..ANY
    },
    // A profile's `credential_process` is a command, and so is an alias.
    Lookup {
        program: "aws",
        variables: &["AWS_CONFIG_FILE"],
        in_home: &[".aws/config", ".aws/cli/alias"],
        ..ANY
    },
];

impl Code {
    /// Its libraries, each file that an argument names, and whatever else it may pick up.
    pub fn loadable(&self, command: &Command, environment: &Environment) -> Vec<PathBuf> {
        let mut paths = self.libraries.clone();
        let named = command.words().flat_map(parts_of);
        let named = Vec::from_iter(named.map(|word| path_of(word, command, environment)));
        paths.extend(named.iter().filter(|path| path.is_file()).cloned());
        // An argument may also be a folder to run or to work in.
        let named_folders = named.iter().filter(|path| path.is_dir());
        let named_folders = Vec::from_iter(named_folders.flat_map(|path| path.canonicalize()));
        let work = Vec::from_iter(command.folder.join(".").canonicalize());

        let is_called = |lookup: &&Lookup| {
            let mut names = self.names.iter();
            names.any(|name| fits_wildcard(lookup.program, name))
        };
        for lookup in LOOKUPS.iter().filter(is_called) {
            paths.extend(lookup.in_environment(command, environment));
            for folder in work.iter().chain(&named_folders) {
                paths.extend((lookup.above_work)(folder));
            }
            let is_inline = self.lines.iter().any(|line| lookup.is_inline(line));
            let folders = self.script_folders.iter().chain(&named_folders);
            let folders = folders.chain(work.iter().filter(|_| is_inline));
            for folder in folders.filter(|folder| !is_system_folder(folder)) {
                paths.extend(lookup.near(folder));
            }
        }
        // A script calls other programs by name.
        for folder in environment.program_folders() {
            if !is_system_folder(&folder) {
                let called = self.names.iter().map(|name| folder.join(name));
                paths.extend(called.filter(|path| path.is_file()));
                // Any program may call this. Listing it, even if absent, has its folder watched.
                paths.push(folder.join("sh"));
            }
        }
        paths.sort();
        paths.dedup();
        paths
    }
}

impl Lookup {
    fn in_environment(&self, command: &Command, environment: &Environment) -> Vec<PathBuf> {
        let mut paths = Vec::new();
        let lists = self.variables.iter();
        for list in lists.filter_map(|name| environment.path(name)) {
            paths.extend(std::env::split_paths(&list).map(|path| command.folder.join(path)));
        }
        for name in self.in_home {
            paths.extend(environment.path("HOME").map(|home| home.join(name)));
            let moved = environment.path("XDG_CONFIG_HOME");
            let moved = moved.zip(name.strip_prefix(".config/"));
            paths.extend(moved.map(|(folder, rest)| folder.join(rest)));
        }
        paths
    }

    fn near(&self, folder: &Path) -> Vec<PathBuf> {
        let is_taken = |path: &PathBuf| {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            let mut wildcards = self.nearby.iter();
            wildcards.any(|wildcard| fits_wildcard(wildcard, &name))
                || (self.package_mark).is_some_and(|mark| path.join(mark).exists())
        };
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        let mut paths = Vec::from_iter(entries.map(|entry| entry.path()).filter(is_taken));
        for name in self.above_script {
            paths.extend(folder.ancestors().map(|above| above.join(name)));
        }
        paths
    }

    /// Whether the line calls the program without a script as its first operand.
    fn is_inline(&self, line: &str) -> bool {
        if self.inline_flags.is_empty() || line.starts_with("#!") {
            return false;
        }
        let is_break = |letter: char| letter.is_whitespace() || "\"'`(){}$|;&".contains(letter);
        let words = Vec::from_iter(line.split(is_break).filter(|word| !word.is_empty()));
        // In any case, since a script may keep it in `$PYTHON`.
        let is_program = |word: &str| {
            let name = word.rsplit('/').next().unwrap_or_default();
            fits_wildcard(self.program, &name.to_ascii_lowercase())
        };
        let mut calls = (0..words.len()).filter(|&at| is_program(words[at]));
        calls.any(|at| {
            let rest = &words[at + 1..];
            let is_script =
                |word: &&&str| !word.starts_with(['-', '<']) && word.contains(['.', '/']);
            let mut before_script = rest.iter().take_while(|word| !is_script(word));
            (rest.is_empty() && line.contains('|'))
                || before_script.any(|word| {
                    *word == "-"
                        || word.starts_with('<')
                        || (word.starts_with('-') && word.contains(self.inline_flags))
                })
        })
    }
}

/// The word, and the paths that may be within it, as in `-fFILE`, `@FILE` or `A:B`.
fn parts_of(word: &str) -> impl Iterator<Item = &str> {
    let after_flag = word.strip_prefix('-').and_then(|rest| rest.get(1..));
    let parts = word.split([':', ',', '@']).chain([word]).chain(after_flag);
    // `/` and `//` turn up in URLs and in sed's programs.
    parts.filter(|part| !part.trim_matches('/').is_empty())
}
