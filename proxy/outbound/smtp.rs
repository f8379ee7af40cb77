//! Hands mail to the operator's SMTP server.

use std::time::Duration;

use anyhow::bail;
use lettre::message::header::{ContentType, HeaderName, HeaderValue};
use lettre::message::{Mailbox, Message};
use lettre::transport::smtp::Error as SmtpError;
use lettre::transport::smtp::authentication::Credentials;
use lettre::transport::smtp::client::{Certificate, Tls, TlsParameters};
use lettre::transport::smtp::extension::ClientId;
use lettre::{Address, AsyncSmtpTransport, AsyncTransport, Tokio1Executor};

use super::explanation::for_the_log;
use crate::base::names::Email;
use crate::base::secret::{hex, random};
use crate::config::{Config, Mail, MailSecurity};

/// The time limit for a whole conversation with the server.
pub const TIMEOUT: Duration = Duration::from_secs(30);

/// A mail to send. It is plain text, so that a name in it cannot act as markup.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct Letter {
    pub subject: String,
    pub body: String,
    /// The one-click unsubscribe URL of RFC 8058. A POST to it stops mail of this kind.
    #[serde(default)]
    pub unsubscribe: Option<String>,
}

/// Why a mail was not sent, and whether to try again.
pub enum Failure {
    /// The server will never take mail for that address.
    Permanent(String),
    /// Sending may work later, or once the operator has mended the config.
    Transient(String),
}

pub async fn send(config: &Config, mail: &Mail, to: &Email, letter: Letter) -> Result<(), Failure> {
    let message =
        compose(config, mail, to, letter).map_err(|error| Failure::Permanent(error.to_string()))?;
    let transport =
        transport(config, mail).map_err(|error| Failure::Transient(format!("{error:#}")))?;
    match tokio::time::timeout(TIMEOUT, transport.send(message)).await {
        Ok(Ok(_)) => Ok(()),
        Ok(Err(error)) if refuses_the_address(&error) => {
            Err(Failure::Permanent(describe(mail, &error)))
        }
        Ok(Err(error)) => Err(Failure::Transient(describe(mail, &error))),
        Err(_) => Err(Failure::Transient("the server did not answer".into())),
    }
}

/// Connects to the server and signs in, without sending any mail.
pub async fn check(config: &Config, mail: &Mail) -> anyhow::Result<()> {
    let transport = transport(config, mail)?;
    match tokio::time::timeout(TIMEOUT, transport.test_connection()).await {
        Ok(Ok(_)) => Ok(()),
        Ok(Err(error)) => bail!(describe(mail, &error)),
        Err(_) => bail!("it did not answer; check port and tls"),
    }
}

/// Whether the server answered with one of SMTP's permanent failures for a mailbox.
fn refuses_the_address(error: &SmtpError) -> bool {
    error.status().is_some_and(|code| (550..=553).contains(&u16::from(code)))
}

/// Describes an error for the log, without the password.
fn describe(mail: &Mail, error: &SmtpError) -> String {
    let secrets = match &mail.login {
        Some(login) => vec![login.password.expose().to_owned()],
        None => Vec::new(),
    };
    for_the_log(&error.to_string(), &secrets)
}

fn compose(config: &Config, mail: &Mail, to: &Email, letter: Letter) -> anyhow::Result<Message> {
    // A mail reader decodes what looks like an encoded word (`=?…?=`), so a name in the subject
    // could otherwise show any text.
    let subject = letter.subject.replace(char::is_control, " ").replace("=?", "= ?");
    let recipient = Address::new(to.local_part(), to.domain().as_str())?;
    let message_id = format!("<{}@{}>", hex(&random::<16>()), config.public_url.host());
    let mut builder = Message::builder();
    if let Some(url) = &letter.unsubscribe {
        builder = builder
            .raw_header(header("List-Unsubscribe", format!("<{url}>")))
            .raw_header(header("List-Unsubscribe-Post", "List-Unsubscribe=One-Click".into()));
    }
    let message = builder
        .from(mail.from.clone())
        .to(Mailbox::new(None, recipient))
        .message_id(Some(message_id))
        .subject(subject)
        // This header keeps automatic replies away.
        .raw_header(header("Auto-Submitted", "auto-generated".into()))
        .header(ContentType::TEXT_PLAIN)
        .body(letter.body)?;
    Ok(message)
}

fn header(name: &'static str, value: String) -> HeaderValue {
    HeaderValue::new(HeaderName::new_from_ascii_str(name), value)
}

fn transport(config: &Config, mail: &Mail) -> anyhow::Result<AsyncSmtpTransport<Tokio1Executor>> {
    let tls = match mail.security {
        MailSecurity::Tls => Tls::Wrapper(tls_parameters(config, mail)?),
        MailSecurity::StartTls => Tls::Required(tls_parameters(config, mail)?),
        MailSecurity::None => Tls::None,
    };
    // lettre calls this builder dangerous because it has no TLS until that is set, as it is here.
    let mut builder = AsyncSmtpTransport::<Tokio1Executor>::builder_dangerous(&mail.host)
        .port(mail.port)
        .tls(tls);
    if !config.public_url.is_ip_address() {
        builder = builder.hello_name(ClientId::Domain(config.public_url.host().into()));
    }
    if let Some(login) = &mail.login {
        let credentials = Credentials::new(login.user.clone(), login.password.expose().into());
        builder = builder.credentials(credentials);
    }
    Ok(builder.build())
}

fn tls_parameters(config: &Config, mail: &Mail) -> Result<TlsParameters, SmtpError> {
    let mut parameters = TlsParameters::builder(mail.host.clone());
    for root in &config.outbound.roots.certificates {
        parameters = parameters.add_root_certificate(Certificate::from_der(root.to_vec())?);
    }
    parameters.build_rustls()
}
