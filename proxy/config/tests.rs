//! Tests of reading the config, and of the problems that are reported.

use super::*;

const MINIMAL: &str = "public_url = \"http://localhost:8080\"\n";

fn parse(text: &str, environment: &[(&str, &str)]) -> Result<Config> {
    let environment = environment.iter().map(|(name, value)| (name.to_string(), value.to_string()));
    Config::parse(text, Path::new("/srv"), environment.collect())
}

fn problems(text: &str) -> String {
    parse(text, &[]).err().expect("the config should be refused").to_string()
}

#[test]
fn every_problem_is_listed_at_once_with_its_key_and_fix() {
    let report = problems(
        "lisen = 'x'\nroot_wiki = 'A'\ntrusted_proxies = ['nope']\n\
         [auth]\nallow = ['a@@b', 3]\n[workers]\nper_wiki = 0",
    );
    for expected in [
        "7 problems",
        "public_url: is missing; set it to",
        "lisen: is not a known key; did you mean listen?",
        "root_wiki: \"A\" is not a slug",
        "trusted_proxies: \"nope\" is not an address",
        "auth.allow: \"a@@b\" is not an email",
        "auth.allow: must be a list of texts",
        "workers.per_wiki: must be a whole number from 1 to 64",
    ] {
        assert!(report.contains(expected), "{expected} is not in {report}");
    }
}

#[test]
fn the_environment_overrides_the_file() {
    let environment = [
        ("OTTERGATE_LISTEN", "localhost:9"),
        ("OTTERGATE_AUTH_DEV_MODE", "true"),
        ("OTTERGATE_AUTH_ALLOW", "a@x.org, b@x.org"),
        ("OTTERGATE_TRUSTED_PROXIES", "['127.0.0.1', '::1/128']"),
        ("OTTERGATE_WORKERS_PER_WIKI", "2"),
        ("OTTERGATE_SERVICE_PORT", "80"),
    ];
    let config = parse(&format!("{MINIMAL}listen = '127.0.0.1:1'"), &environment).unwrap();
    assert_eq!(config.listen.to_string(), "127.0.0.1:9");
    assert_eq!(config.auth.dev_people.len(), 2);
    assert_eq!(config.trusted_proxies.len(), 2);
    assert_eq!(config.workers.per_wiki, 2);
    assert_eq!(config.unknown_variables, ["OTTERGATE_SERVICE_PORT"]);
    assert_eq!(config.data_dir.database(), Path::new("/srv/data/ottergate.db"));
}

#[test]
fn dev_mode_is_for_loopback_only() {
    for (url, listen) in [
        ("https://localhost", "127.0.0.1:1"),
        ("http://wiki.example.com", "127.0.0.1:1"),
        ("http://localhost", "0.0.0.0:1"),
        ("http://localhost", "[::]:1"),
    ] {
        let text = format!("public_url = '{url}'\nlisten = '{listen}'\nauth.dev_mode = true");
        assert!(problems(&text).starts_with("auth.dev_mode: "), "{url} {listen}");
    }
}

#[test]
fn a_file_is_read_as_editors_save_it() {
    let windows = format!("\u{feff}{}", MINIMAL.replace('\n', "\r\n"));
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>();
    for bytes in [windows.clone().into_bytes(), utf16(&windows)] {
        assert_eq!(text::decode(&bytes).unwrap(), MINIMAL);
    }
    let unmarked = text::decode(&utf16(MINIMAL)).unwrap_err();
    assert_eq!(unmarked.to_string(), "line 1 is not UTF-8 text; save the file as UTF-8");
    let latin1 = text::decode(b"a = 1\n# Zo\xeb\n").unwrap_err();
    assert_eq!(latin1.to_string(), "line 2 is not UTF-8 text; save the file as UTF-8");
}

#[test]
fn a_syntax_error_names_its_line_and_does_not_quote_it() {
    let report = problems("a = 1\nsecret = “hunter2”");
    assert!(report.starts_with("line 2 ") && report.contains("curly quotes"), "{report}");
    assert!(!report.contains("hunter2"));
}

#[test]
fn a_providers_problems_are_named_by_its_id() {
    let report = problems(&format!(
        "{MINIMAL}[auth]\nallow = ['*']\nproviders = [\
         {{ id = 'a', kind = 'oidc', issuer = 'http://id.example.com', \
            client_secret = 'hunter2' }},\
         {{ id = 'b', kind = 'microsoft', client_id = 'x', groups_claim = 'roles' }},\
         {{ id = 'c', kind = 'github', client_id = 'x', client_secret_file = 'gone' }},\
         {{ kind = 'okta', issuer = 'x' }}]"
    ));
    for expected in [
        "9 problems",
        "auth.allow: to admit everyone, set auth.open_signup",
        "auth.providers.a.issuer: must be an https:// URL",
        "auth.providers.a.client_id: is missing",
        "auth.providers.a.client_secret: does not belong in this file",
        "auth.providers.b.client_secret_file: is missing",
        "auth.providers.b.groups_claim: any organization",
        "auth.providers.c.client_secret_file: cannot read /srv/gone",
        "auth.providers.4.id: is missing",
        "auth.providers.4.kind: \"okta\" is not a kind",
    ] {
        assert!(report.contains(expected), "{expected} is not in {report}");
    }
    assert!(!report.contains("hunter2"));
}

#[test]
fn providers_and_their_secrets_can_come_from_the_environment() {
    let environment = [
        ("OTTERGATE_AUTH_PROVIDERS", "[{ id = 'my-hub', kind = 'github', client_id = 'x' }]"),
        ("OTTERGATE_AUTH_PROVIDERS_MY_HUB_CLIENT_SECRET", "hunter2"),
    ];
    let config = parse(MINIMAL, &environment).unwrap();
    let Protocol::Github(github) = &config.auth.providers[0].protocol else { panic!() };
    assert!(github.client_secret.matches("hunter2"));
}
