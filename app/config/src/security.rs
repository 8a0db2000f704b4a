//! Reads the tables about security: `[admin]`, `[tls]`, `[state.tls]` and `[security]`.
//!
//! It loads certificates and keys from their files and looks up users. No error quotes a token or a
//! key.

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

use crate::tables;
use crate::text::{ConfigError, invalid, read_text};

const DEFAULT_ADMIN_PORT: ([u8; 4], u16) = ([127, 0, 0, 1], 9944);
pub(crate) const MIN_TOKEN_LENGTH: usize = 16;

/// The admin port. By default there is none.
#[derive(Clone, Default)]
pub struct AdminConfig {
    pub listen: Option<SocketAddr>,
    /// What a client must show to change anything. Without one, the port can only be read.
    pub token: Option<String>,
}

/// How a gateway connects to its controllers under TLS.
#[derive(Clone)]
pub struct ClientTls {
    pub client: Arc<ClientConfig>,
    /// What a controller's certificate must show, if not its address.
    pub controller_name: Option<ServerName<'static>>,
}

pub(crate) fn admin(table: tables::Admin) -> Result<AdminConfig, ConfigError> {
    let listen = table.listen.map_or(Ok(DEFAULT_ADMIN_PORT.into()), |text| {
        text.get_ref().parse().or_else(|_| {
            invalid(&text, "write listen as an address and a port, such as \"127.0.0.1:9944\"")
        })
    })?;
    match table.token {
        Some(token)
            if token.get_ref().0.len() < MIN_TOKEN_LENGTH
                || !token.get_ref().0.bytes().all(|byte| byte.is_ascii_graphic()) =>
        {
            invalid(
                &token,
                format!(
                    "a token is at least {MIN_TOKEN_LENGTH} ASCII characters without spaces; `openssl rand -hex 16` makes one"
                ),
            )
        }
        token => {
            Ok(AdminConfig { listen: Some(listen), token: token.map(|token| token.into_inner().0) })
        }
    }
}

pub(crate) fn read(written: &Spanned<PathBuf>, directory: &Path) -> Result<Vec<u8>, ConfigError> {
    let path = directory.join(written.get_ref());
    File::open(&path)
        .and_then(read_text)
        .or_else(|error| invalid(written, format!("cannot read {}: {error}", path.display())))
}

/// Reads all items of one kind from a PEM file. The parser's own error is not shown, because it
/// could quote a line of a key.
fn pem<T: PemObject>(
    written: &Spanned<PathBuf>,
    directory: &Path,
    what: &str,
) -> Result<Vec<T>, ConfigError> {
    let path = directory.join(written.get_ref());
    match T::pem_slice_iter(&read(written, directory)?).collect::<Result<Vec<_>, _>>() {
        Ok(all) if !all.is_empty() => Ok(all),
        _ => invalid(written, format!("{} holds no {what} in PEM form", path.display())),
    }
}

/// What the three files of `[tls]` hold.
struct Credentials {
    roots: RootCertStore,
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
}

fn roots(authorities: &Spanned<PathBuf>, directory: &Path) -> Result<RootCertStore, ConfigError> {
    let mut roots = RootCertStore::empty();
    for authority in pem::<CertificateDer>(authorities, directory, "certificate")? {
        roots.add(authority).or_else(|error| invalid(authorities, error.to_string()))?;
    }
    Ok(roots)
}

fn private_key(
    key: &Spanned<PathBuf>,
    directory: &Path,
) -> Result<PrivateKeyDer<'static>, ConfigError> {
    Ok(pem(key, directory, "private key without a passphrase")?.remove(0))
}

fn credentials(table: &tables::Tls, directory: &Path) -> Result<Credentials, ConfigError> {
    let roots = roots(&table.authorities, directory)?;
    let chain = pem(&table.certificate, directory, "certificate")?;
    Ok(Credentials { roots, chain, key: private_key(&table.key, directory)? })
}

/// `[state.tls]`. The files are checked here, because Redis's client would find a fault in them
/// only when it connects.
pub(crate) fn redis(
    table: &tables::RedisTls,
    directory: &Path,
) -> Result<internal::Credentials, ConfigError> {
    let authorities = table.authorities.as_ref().map(|authorities| {
        roots(authorities, directory).and_then(|_| read(authorities, directory))
    });
    let client = match (&table.certificate, &table.key) {
        (None, None) => None,
        (Some(alone), None) | (None, Some(alone)) => {
            return invalid(alone, "give both certificate and key, or neither");
        }
        (Some(certificate), Some(key)) => {
            let chain = pem(certificate, directory, "certificate")?;
            CertifiedKey::from_der(chain, private_key(key, directory)?, &provider())
                .or_else(|error| mismatch(key, error))?;
            Some(internal::ClientCertificate {
                certificate: read(certificate, directory)?,
                key: read(key, directory)?,
            })
        }
    };
    Ok(internal::Credentials { authorities: authorities.transpose()?, client })
}

#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but builds with a C compiler alone"
)]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn mismatch<T>(key: &Spanned<PathBuf>, error: rustls::Error) -> Result<T, ConfigError> {
    invalid(key, format!("the key and the certificate cannot be used together: {error}"))
}

/// The controller's side of TLS. Each client must show a certificate.
pub(crate) fn server(
    table: &tables::Tls,
    directory: &Path,
) -> Result<Arc<ServerConfig>, ConfigError> {
    if let Some(name) = &table.controller_name {
        return invalid(name, "this setting is for a gateway");
    }
    let Credentials { roots, chain, key } = credentials(table, directory)?;
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider()).build();
    let verifier = verifier.or_else(|error| invalid(&table.authorities, error.to_string()))?;
    let server =
        ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let server = server.and_then(|builder| {
        builder.with_client_cert_verifier(verifier).with_single_cert(chain, key)
    });
    server.map(Arc::new).or_else(|error| mismatch(&table.key, error))
}

/// The gateway's side of TLS. An error about a missing table points at `listen`.
pub(crate) fn client(
    listen: &Spanned<String>,
    transport: Option<tables::Transport>,
    table: Option<Spanned<tables::Tls>>,
    directory: &Path,
) -> Result<Option<ClientTls>, ConfigError> {
    let table = match (table, transport == Some(tables::Transport::Tls)) {
        (None, false) => return Ok(None),
        (None, true) => {
            return invalid(
                listen,
                "transport = \"tls\" needs a [tls] table with certificate, key and authorities",
            );
        }
        (Some(table), false) => {
            return invalid(&table, "[tls] needs transport = \"tls\" in [h248]");
        }
        (Some(table), true) => table.into_inner(),
    };
    let Credentials { roots, chain, key } = credentials(&table, directory)?;
    let client =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let client = client.and_then(|builder| {
        builder.with_root_certificates(roots).with_client_auth_cert(chain, key)
    });
    let client = client.or_else(|error| mismatch(&table.key, error))?;
    let name = |written: Spanned<String>| {
        ServerName::try_from(written.get_ref().clone())
            .or_else(|_| invalid(&written, "write a host name or an address"))
    };
    Ok(Some(ClientTls {
        client: Arc::new(client),
        controller_name: table.controller_name.map(name).transpose()?,
    }))
}

pub(crate) fn user(tables::Security { user }: tables::Security) -> Result<User, ConfigError> {
    let found = User::from_name(user.get_ref()).ok().flatten();
    found.map_or_else(
        || invalid(&user, "this host has no such user; make it with `useradd --system`"),
        Ok,
    )
}
