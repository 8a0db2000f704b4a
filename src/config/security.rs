//! `[admin]`, `[tls]`, `[state.tls]` and `[security]`.

use std::fs::File;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::unistd::User;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tidegate_store::internal;
use toml::Spanned;

use super::validate::complain;
use super::{Complaint, file, read_text};

const ADMIN: ([u8; 4], u16) = ([127, 0, 0, 1], 9944);
pub(super) const SHORTEST_TOKEN: usize = 16;

#[derive(Clone)]
pub(crate) struct Admin {
    pub(crate) listen: SocketAddr,
    /// Without one, the port changes nothing.
    pub(crate) token: Option<String>,
}

#[derive(Clone)]
pub(crate) struct Tls {
    pub(crate) client: Arc<ClientConfig>,
    /// What a controller's certificate must show, if not its address.
    pub(crate) controller_name: Option<ServerName<'static>>,
}

pub(super) fn admin(table: file::Admin) -> Result<Admin, Complaint> {
    let listen = table.listen.map_or(Ok(ADMIN.into()), |text| {
        text.get_ref().parse().or_else(|_| {
            complain(&text, "write listen as an address and a port, such as \"127.0.0.1:9944\"")
        })
    })?;
    match table.token {
        Some(token)
            if token.get_ref().0.len() < SHORTEST_TOKEN
                || !token.get_ref().0.bytes().all(|byte| byte.is_ascii_graphic()) =>
        {
            complain(
                &token,
                format!(
                    "a token is at least {SHORTEST_TOKEN} ASCII characters without spaces; `openssl rand -hex 16` makes one"
                ),
            )
        }
        token => Ok(Admin { listen, token: token.map(|token| token.into_inner().0) }),
    }
}

fn read(written: &Spanned<PathBuf>, directory: &Path) -> Result<Vec<u8>, Complaint> {
    let path = directory.join(written.get_ref());
    File::open(&path)
        .and_then(read_text)
        .or_else(|error| complain(written, format!("cannot read {}: {error}", path.display())))
}

/// A parser's own complaint could quote a line of a key.
fn pem<T: PemObject>(
    written: &Spanned<PathBuf>,
    directory: &Path,
    what: &str,
) -> Result<Vec<T>, Complaint> {
    let path = directory.join(written.get_ref());
    match T::pem_slice_iter(&read(written, directory)?).collect::<Result<Vec<_>, _>>() {
        Ok(all) if !all.is_empty() => Ok(all),
        _ => complain(written, format!("{} holds no {what} in PEM form", path.display())),
    }
}

type Credentials = (RootCertStore, Vec<CertificateDer<'static>>, PrivateKeyDer<'static>);

fn roots(authorities: &Spanned<PathBuf>, directory: &Path) -> Result<RootCertStore, Complaint> {
    let mut roots = RootCertStore::empty();
    for authority in pem::<CertificateDer>(authorities, directory, "certificate")? {
        roots.add(authority).or_else(|error| complain(authorities, error.to_string()))?;
    }
    Ok(roots)
}

fn private_key(
    key: &Spanned<PathBuf>,
    directory: &Path,
) -> Result<PrivateKeyDer<'static>, Complaint> {
    Ok(pem(key, directory, "private key without a passphrase")?.remove(0))
}

fn credentials(table: &file::Tls, directory: &Path) -> Result<Credentials, Complaint> {
    let roots = roots(&table.authorities, directory)?;
    let chain = pem(&table.certificate, directory, "certificate")?;
    Ok((roots, chain, private_key(&table.key, directory)?))
}

/// `[state.tls]`. The files are checked here, because Redis's client would find a fault in them
/// only when it connects.
pub(super) fn redis(
    table: &file::RedisTls,
    directory: &Path,
) -> Result<internal::Credentials, Complaint> {
    let authorities = table.authorities.as_ref().map(|authorities| {
        roots(authorities, directory).and_then(|_| read(authorities, directory))
    });
    let certificate_and_key = match (&table.certificate, &table.key) {
        (None, None) => None,
        (Some(alone), None) | (None, Some(alone)) => {
            return complain(alone, "give both certificate and key, or neither");
        }
        (Some(certificate), Some(key)) => {
            let chain = pem(certificate, directory, "certificate")?;
            CertifiedKey::from_der(chain, private_key(key, directory)?, &provider())
                .or_else(|error| mismatch(key, error))?;
            Some((read(certificate, directory)?, read(key, directory)?))
        }
    };
    Ok(internal::Credentials { authorities: authorities.transpose()?, certificate_and_key })
}

#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but builds with a C compiler alone"
)]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn mismatch<T>(key: &Spanned<PathBuf>, error: rustls::Error) -> Result<T, Complaint> {
    complain(key, format!("the key and the certificate cannot be used together: {error}"))
}

/// The controller's. Each client must show a certificate.
pub(super) fn server(table: &file::Tls, directory: &Path) -> Result<Arc<ServerConfig>, Complaint> {
    if let Some(name) = &table.controller_name {
        return complain(name, "this setting is for a gateway");
    }
    let (roots, chain, key) = credentials(table, directory)?;
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider()).build();
    let verifier = verifier.or_else(|error| complain(&table.authorities, error.to_string()))?;
    let server =
        ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let server = server.and_then(|builder| {
        builder.with_client_cert_verifier(verifier).with_single_cert(chain, key)
    });
    server.map(Arc::new).or_else(|error| mismatch(&table.key, error))
}

pub(super) fn tls(
    h248: &file::H248,
    table: Option<Spanned<file::Tls>>,
    directory: &Path,
) -> Result<Option<Tls>, Complaint> {
    let table = match (table, h248.transport == Some(file::Transport::Tls)) {
        (None, false) => return Ok(None),
        (None, true) => {
            return complain(
                &h248.listen,
                "transport = \"tls\" needs a [tls] table with certificate, key and authorities",
            );
        }
        (Some(table), false) => {
            return complain(&table, "[tls] needs transport = \"tls\" in [h248]");
        }
        (Some(table), true) => table.into_inner(),
    };
    let (roots, chain, key) = credentials(&table, directory)?;
    let client =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let client = client.and_then(|builder| {
        builder.with_root_certificates(roots).with_client_auth_cert(chain, key)
    });
    let client = client.or_else(|error| mismatch(&table.key, error))?;
    let name = |written: Spanned<String>| {
        ServerName::try_from(written.get_ref().clone())
            .or_else(|_| complain(&written, "write a host name or an address"))
    };
    Ok(Some(Tls {
        client: Arc::new(client),
        controller_name: table.controller_name.map(name).transpose()?,
    }))
}

pub(super) fn user(file::Security { user }: file::Security) -> Result<User, Complaint> {
    let found = User::from_name(user.get_ref()).ok().flatten();
    found.map_or_else(
        || complain(&user, "this host has no such user; make it with `useradd --system`"),
        Ok,
    )
}
