//! The `[mail]` table: the SMTP server that takes our mail.

use std::net::IpAddr;
use std::time::Duration;

use lettre::message::Mailbox;

use super::addresses::is_this_machine;
use super::section::Section;
use crate::base::names::{Domain, word_enum};
use crate::base::secret::Secret;

const FROM_EXAMPLE: &str = "an address like Wiki <wiki@example.com>";

word_enum!(MailSecurity, "a way to encrypt", { StartTls = "starttls", Tls = "tls", None = "none" });

pub struct Mail {
    pub host: String,
    pub port: u16,
    pub security: MailSecurity,
    pub login: Option<MailLogin>,
    pub from: Mailbox,
    /// Whether people may sign in by a link or code that is mailed to them.
    pub sign_in: bool,
    /// How long changes gather before a watcher is mailed.
    pub gather_period: Duration,
    pub per_sender_per_day: u64,
    pub per_recipient_per_hour: u64,
}

/// The gateway's account at the SMTP server.
pub struct MailLogin {
    pub user: String,
    pub password: Secret,
}

impl Mail {
    /// Returns `None` if mail is not set up.
    pub(super) fn read(mut section: Section<'_>) -> Option<Self> {
        let host = section.parsed_with("host", smtp_host);
        let is_local = host.as_deref().is_some_and(is_this_machine);
        let port = section.optional_number("port", 1..=65_535).map(|port| port as u16);
        let default_security = match port {
            Some(465) => MailSecurity::Tls,
            _ if is_local => MailSecurity::None,
            _ => MailSecurity::StartTls,
        };
        let security = section.parsed("tls").unwrap_or(default_security);

        let user = section.text("user");
        let password = section.secret("password");
        if user.is_some() != password.is_some() {
            section.problem("user", "goes with password_file; set both or neither");
        }
        if password.is_some() && security == MailSecurity::None && !is_local {
            section
                .problem("tls", "\"none\" would send the password in the clear; use \"starttls\"");
        }

        let has_from = section.has("from");
        let from = section.parsed_with("from", |text| {
            text.parse().map_err(|_| format!("must be {FROM_EXAMPLE}"))
        });
        let sign_in = section.flag("sign_in", false);
        let per_sender_per_day = section.number("per_sender_per_day", 1..=1_000_000, 200);
        let gather_period = section.seconds("gather_seconds", 1..=604_800, 900);
        let per_recipient_per_hour = section.number("per_recipient_per_hour", 1..=10_000, 5);
        if host.is_some() && !has_from {
            section.problem("from", format!("is missing; set it to {FROM_EXAMPLE}"));
        }
        if host.is_none() && (has_from || sign_in) {
            section.problem("host", "is needed; set it to your SMTP server's name");
        }

        Some(Self {
            host: host?,
            port: port.unwrap_or(security.default_port()),
            security,
            login: user.zip(password).map(|(user, password)| MailLogin { user, password }),
            from: from?,
            sign_in,
            gather_period,
            per_sender_per_day,
            per_recipient_per_hour,
        })
    }
}

impl MailSecurity {
    fn default_port(self) -> u16 {
        match self {
            Self::Tls => 465,
            Self::StartTls => 587,
            Self::None => 25,
        }
    }
}

fn smtp_host(text: &str) -> Result<String, &'static str> {
    if text.parse::<IpAddr>().is_err() && text.parse::<Domain>().is_err() {
        return Err("must be a name like smtp.example.com, with no port");
    }
    Ok(text.to_ascii_lowercase())
}
