//! Messages between `run` and a helper. Each is JSON after its length, and may carry a descriptor.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use anyhow::{Context, anyhow};
use parking_lot::Mutex;
use rustix::io::retry_on_intr;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

const CONTROL_BYTES: usize = rustix::cmsg_space!(ScmRights(1));

pub type Message<T> = (T, Option<OwnedFd>);

pub struct Channel {
    socket: UnixStream,
    /// Held from a request until its reply.
    turn: Mutex<()>,
}

impl Channel {
    pub fn new(socket: OwnedFd) -> Self {
        Self {
            socket: socket.into(),
            turn: Mutex::default(),
        }
    }

    /// Our end, and the one to give a helper as its standard input.
    pub fn pair() -> io::Result<(Self, OwnedFd)> {
        let (ours, theirs) = UnixStream::pair()?;
        Ok((Self::new(ours.into()), theirs.into()))
    }

    pub fn of_stdin() -> io::Result<Self> {
        Ok(Self::new(io::stdin().as_fd().try_clone_to_owned()?))
    }

    pub fn call<T: DeserializeOwned>(
        &self,
        request: &impl Serialize,
        descriptor: Option<BorrowedFd<'_>>,
    ) -> anyhow::Result<Message<T>> {
        let _turn = self.turn.lock();
        self.send(request, descriptor)
            .context("its helper has ended")?;
        self.receive_reply()
    }

    pub fn receive_reply<T: DeserializeOwned>(&self) -> anyhow::Result<Message<T>> {
        let (reply, descriptor): Message<Result<T, String>> =
            self.receive().context("its helper has ended")?;
        Ok((reply.map_err(|reason| anyhow!(reason))?, descriptor))
    }

    pub fn reply<T: Serialize>(&self, reply: anyhow::Result<Message<T>>) -> io::Result<()> {
        match reply {
            Ok((value, descriptor)) => {
                self.send(&Ok::<_, ()>(value), descriptor.as_ref().map(AsFd::as_fd))
            }
            Err(error) => self.send(&Err::<(), _>(format!("{error:#}")), None),
        }
    }

    pub fn receive<T: DeserializeOwned>(&self) -> io::Result<Message<T>> {
        let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let mut length = [0; size_of::<usize>()];
        let flags = RecvFlags::CMSG_CLOEXEC | RecvFlags::WAITALL;
        let received = retry_on_intr(|| {
            let buffers = &mut [IoSliceMut::new(&mut length)];
            recvmsg(&self.socket, buffers, &mut control, flags)
        })?;
        if received.bytes < length.len() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let descriptor = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
            _ => None,
        });
        let mut json = vec![0; usize::from_ne_bytes(length)];
        (&self.socket).read_exact(&mut json)?;
        Ok((serde_json::from_slice(&json)?, descriptor))
    }

    /// The other end then reads the end of the stream. What it has sent can still be read.
    pub fn close(&self) {
        let _ = self.socket.shutdown(Shutdown::Write);
    }

    fn send(&self, message: &impl Serialize, descriptor: Option<BorrowedFd<'_>>) -> io::Result<()> {
        let json = serde_json::to_vec(message)?;
        let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(descriptor.as_slice()));
        let length = json.len().to_ne_bytes();
        retry_on_intr(|| {
            let buffers = &[IoSlice::new(&length)];
            sendmsg(&self.socket, buffers, &mut control, SendFlags::NOSIGNAL)
        })?;
        (&self.socket).write_all(&json)
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
