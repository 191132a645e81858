//! A connection spoken byte by byte, for requests that no client library would send.

use std::net::SocketAddr;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{DigitallySignedStruct, Error};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use super::{crypto, in_time};

pub trait Io: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Io for T {}

pub struct Wire(pub BufReader<Box<dyn Io>>);

impl Wire {
    pub fn new(io: impl Io + 'static) -> Self {
        Self(BufReader::new(Box::new(io)))
    }

    pub async fn to(address: SocketAddr) -> Self {
        Self::new(TcpStream::connect(address).await.unwrap())
    }

    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.write_all(bytes.as_ref()).await.unwrap();
        self.0.flush().await.unwrap();
    }

    /// Up to and including the blank line; empty if the peer has closed.
    pub async fn head(&mut self) -> String {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n")
            && in_time(self.0.read_line(&mut head)).await.unwrap_or(0) > 0
        {}
        head
    }

    /// Sends a request and returns the reply's head, and its body if that has a length.
    pub async fn ask(&mut self, request: &str) -> String {
        self.send(request).await;
        let head = self.head().await;
        let length = head
            .to_lowercase()
            .split_once("content-length: ")
            .map(|(_, rest)| rest.lines().next().unwrap().parse().unwrap());
        head + &self.take(length.unwrap_or(0)).await
    }

    pub async fn take(&mut self, length: usize) -> String {
        let mut bytes = vec![0; length];
        in_time(self.0.read_exact(&mut bytes)).await.unwrap();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// Whatever comes until the peer closes.
    pub async fn rest(&mut self) -> String {
        let mut bytes = Vec::new();
        let _ = in_time(self.0.read_to_end(&mut bytes)).await;
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// Starts TLS, sending `sni` and verifying the certificate for `name` against `roots`.
    pub async fn secure(
        self,
        roots: &[u8],
        sni: &str,
        name: &str,
        alpn: &str,
    ) -> std::io::Result<Self> {
        self.handshake(roots, sni, name, alpn).await.map(Self::new)
    }

    /// The certificate that the peer shows for `name`.
    pub async fn leaf(self, roots: &[u8], name: &str) -> Vec<u8> {
        let stream = self.handshake(roots, name, name, "http/1.1").await.unwrap();
        stream.get_ref().1.peer_certificates().unwrap()[0].to_vec()
    }

    async fn handshake(
        self,
        roots: &[u8],
        sni: &str,
        name: &str,
        alpn: &str,
    ) -> std::io::Result<tokio_rustls::client::TlsStream<BufReader<Box<dyn Io>>>> {
        let mut store = rustls::RootCertStore::empty();
        store.add_parsable_certificates(CertificateDer::pem_slice_iter(roots).flatten());
        let usual =
            rustls::client::WebPkiServerVerifier::builder_with_provider(store.into(), crypto())
                .build()
                .unwrap();
        let verifier = Arc::new(VerifyAs(usual, name.to_owned().try_into().unwrap()));
        let mut config = rustls::ClientConfig::builder_with_provider(crypto())
            .with_safe_default_protocol_versions()
            .unwrap()
            .dangerous()
            .with_custom_certificate_verifier(verifier)
            .with_no_client_auth();
        config.alpn_protocols = vec![alpn.into()];
        let connector = tokio_rustls::TlsConnector::from(Arc::new(config));
        in_time(connector.connect(sni.to_owned().try_into().unwrap(), self.0)).await
    }
}

/// The usual verification, for a name that need not be the SNI.
#[derive(Debug)]
struct VerifyAs(
    Arc<rustls::client::WebPkiServerVerifier>,
    ServerName<'static>,
);

impl ServerCertVerifier for VerifyAs {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.0.verify_server_cert(leaf, chain, &self.1, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls12_signature(message, leaf, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls13_signature(message, leaf, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<rustls::SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}
