//! Says why this machine refuses a namespace, and what to do about it.

use std::fs;
use std::io;

use anyhow::anyhow;
use rustix::io::Errno;

const APPARMOR: &str = "AppArmor restricts user namespaces here, as on Ubuntu 24.04 \
    (kernel.apparmor_restrict_unprivileged_userns is 1). As root, put credlane in /usr/local/bin, \
    copy deploy/apparmor/credlane to /etc/apparmor.d, and run `apparmor_parser -r \
    /etc/apparmor.d/credlane`";

const CONTAINER: &str = "A container's defaults forbid this, as Docker's do. Start it with \
    `--security-opt seccomp=unconfined --security-opt apparmor=unconfined --security-opt \
    systempaths=unconfined`, or run credlane in a container of its own (docs/deploy.md)";

const SWITCHED_OFF: &str = "User namespaces are switched off here. As root, run `sysctl -w \
    kernel.unprivileged_userns_clone=1`";

const NONE_LEFT: &str = "This machine allows no more namespaces, as inside another sandbox. As root, \
    raise the limits that `sysctl user` lists, as with `sysctl -w user.max_user_namespaces=15000`";

const OLD_KERNEL: &str = "The sandbox needs Linux 5.8 or later, with user namespaces";

const FORBIDDEN: &str = "Something forbids user namespaces here, such as a chroot, a container or a \
    security module. Run credlane outside it, or see docs/sandbox.md";

/// For a step that needs the privileges of a user namespace.
pub trait Advise<T> {
    fn or_advise(self, step: &str) -> anyhow::Result<T>;
}

impl<T, E: Into<io::Error>> Advise<T> for Result<T, E> {
    fn or_advise(self, step: &str) -> anyhow::Result<T> {
        self.map_err(|error| {
            let error = error.into();
            let advice = advice(Errno::from_io_error(&error), |path| {
                fs::read_to_string(path).ok()
            });
            anyhow!("cannot {step}: {error}. {advice}")
        })
    }
}

fn advice(error: Option<Errno>, read: impl Fn(&str) -> Option<String>) -> &'static str {
    let is = |setting: &str, value: &str| {
        read(&format!("/proc/sys/kernel/{setting}")).is_some_and(|text| text.trim() == value)
    };
    let is_filtered = read("/proc/self/status").is_some_and(|text| text.contains("Seccomp:\t2"));
    let is_container = read("/.dockerenv").or(read("/run/.containerenv")).is_some();
    match error {
        Some(Errno::NOSPC | Errno::USERS) => NONE_LEFT,
        _ if is_container || is_filtered => CONTAINER,
        Some(Errno::NOSYS | Errno::INVAL) => OLD_KERNEL,
        _ if is("unprivileged_userns_clone", "0") => SWITCHED_OFF,
        _ if is("apparmor_restrict_unprivileged_userns", "1") => APPARMOR,
        _ => FORBIDDEN,
    }
}

#[test]
fn each_cause_gets_its_own_fix() {
    let kernel = "/proc/sys/kernel";
    for (file, text, expected) in [
        (
            format!("{kernel}/apparmor_restrict_unprivileged_userns"),
            "1\n",
            APPARMOR,
        ),
        (
            format!("{kernel}/apparmor_restrict_unprivileged_userns"),
            "0\n",
            FORBIDDEN,
        ),
        (
            format!("{kernel}/unprivileged_userns_clone"),
            "0\n",
            SWITCHED_OFF,
        ),
        ("/.dockerenv".to_owned(), "", CONTAINER),
    ] {
        let read = |path: &str| (path == file).then(|| text.to_owned());
        assert_eq!(advice(Some(Errno::PERM), read), expected);
    }
}
