//! What the command may not do, even as root: hold a capability, or make the few system calls that
//! reach past the namespaces.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;

use anyhow::Context;
use landlock::{Ruleset, RulesetAttr, RulesetStatus, Scope};
use nix::libc;
use rustix::io::Errno;
use rustix::process::geteuid;
use rustix::thread::{self, CapabilitiesSecureBits, CapabilitySet, CapabilitySets};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

/// The families that a network namespace confines. Others, such as vsock, lead straight out.
const SOCKET_FAMILIES: [i32; 5] = [
    libc::AF_UNIX,
    libc::AF_INET,
    libc::AF_INET6,
    libc::AF_NETLINK,
    libc::AF_ALG,
];

/// Whether this is root, who owns the system's files. A user namespace can give root another id.
pub fn is_root() -> bool {
    let user = geteuid();
    let settings = std::fs::metadata("/proc/sys");
    user.is_root() || settings.is_ok_and(|settings| settings.uid() == user.as_raw())
}

/// Lets `init` keep through its `exec` what it needs to mount.
pub fn pass_on_to_init() -> rustix::io::Result<()> {
    let needed =
        CapabilitySet::SYS_ADMIN | CapabilitySet::SYS_CHROOT | CapabilitySet::DAC_READ_SEARCH;
    let sets = CapabilitySets {
        inheritable: needed,
        ..thread::capabilities(None)?
    };
    thread::set_capabilities(None, sets)?;
    needed
        .iter()
        .try_for_each(|capability| thread::configure_capability_in_ambient_set(capability, true))
}

/// Applies to this process and all that it starts. Returns whether signals are confined too.
pub fn give_up() -> anyhow::Result<bool> {
    drop_capabilities().context("cannot drop its capabilities")?;
    filter_system_calls().context("cannot filter its system calls; the kernel needs seccomp")?;
    // The command sees no other process, but may share a process group with some.
    let ruleset = Ruleset::default().scope(Scope::Signal)?.create()?;
    Ok(ruleset.restrict_self()?.ruleset == RulesetStatus::FullyEnforced)
}

fn drop_capabilities() -> rustix::io::Result<()> {
    let no_root = CapabilitiesSecureBits::NO_ROOT | CapabilitiesSecureBits::NO_ROOT_LOCKED;
    thread::set_capabilities_secure_bits(no_root)?;
    for bit in 0..u64::BITS {
        let capability = CapabilitySet::from_bits_retain(1 << bit);
        match thread::remove_capability_from_bounding_set(capability) {
            // The kernel knows no more.
            Err(Errno::INVAL) => break,
            other => other?,
        }
    }
    let none = CapabilitySets {
        effective: CapabilitySet::empty(),
        permitted: CapabilitySet::empty(),
        inheritable: CapabilitySet::empty(),
    };
    thread::set_capabilities(None, none)?;
    thread::set_no_new_privs(true)
}

fn filter_system_calls() -> anyhow::Result<()> {
    let argument = |index, operator, value| {
        SeccompCondition::new(index, SeccompCmpArgLen::Dword, operator, value)
    };

    // These two type into the terminal, which the operator's shell reads next.
    let typing = [libc::TIOCSTI, libc::TIOCLINUX]
        .map(|request| SeccompRule::new(vec![argument(1, SeccompCmpOp::Eq, request as _)?]));
    let typing = typing.into_iter().collect::<Result<Vec<_>, _>>()?;
    let other_family = SOCKET_FAMILIES.map(|family| argument(0, SeccompCmpOp::Ne, family as u64));
    let other_family = SeccompRule::new(other_family.into_iter().collect::<Result<_, _>>()?)?;

    let mut refused = BTreeMap::from([
        (libc::SYS_ioctl, typing),
        (libc::SYS_socket, vec![other_family]),
        // It could open a socket past this filter.
        (libc::SYS_io_uring_setup, vec![]),
        // The kernel's keyring holds the session's keys and Kerberos tickets.
        (libc::SYS_keyctl, vec![]),
        (libc::SYS_add_key, vec![]),
        (libc::SYS_request_key, vec![]),
    ]);
    if is_root() {
        // In a namespace of its own, root could mount a /proc or a /sys that it may write to.
        let mounting = [libc::SYS_mount, libc::SYS_fsopen, libc::SYS_pivot_root];
        refused.extend(mounting.map(|call| (call, vec![])));
    }
    if cfg!(target_arch = "x86_64") {
        // The x32 ABI reaches the same calls by other numbers.
        const X32: i64 = 0x4000_0000;
        const X32_IOCTL: i64 = 514;
        let numbers: Vec<_> = refused.keys().copied().chain([X32_IOCTL]).collect();
        refused.extend(numbers.into_iter().map(|number| (X32 | number, vec![])));
    }
    let filter = SeccompFilter::new(
        refused,
        SeccompAction::Allow,
        SeccompAction::Errno(libc::EPERM as u32),
        std::env::consts::ARCH.try_into()?,
    )?;
    Ok(seccompiler::apply_filter(&BpfProgram::try_from(filter)?)?)
}
