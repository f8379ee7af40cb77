//! Text is stored, compared and ordered alike by both engines, whatever PostgreSQL's locale.

use super::engines::in_each_database;
use super::samples::{NOW, add_user, add_wiki, proposal};
use crate::store::{AccessRequest, NewSession, Watch};

#[test]
fn any_text_comes_back_as_it_was_even_with_a_nul_in_it() {
    in_each_database(|db| {
        let wiki = add_wiki(db, "notes")?;
        let user = add_user(db, "ann")?;
        for text in ["", "a\0b", "\u{1}0 \u{1}1 \u{1}", "é e\u{301} 🦦", "'?' $1 \\ %"] {
            let request = AccessRequest { user, message: text.into(), created_at: NOW };
            db.put_access_request(wiki, &request)?;
            assert_eq!(db.access_requests(wiki)?[0].message, text);
        }
        assert!(db.token("a\0b")?.is_none());
        Ok(())
    });
}

#[test]
fn a_long_user_agent_is_cut_by_characters() {
    in_each_database(|db| {
        let user = add_user(db, "ann")?;
        let user_agent = &"🦦".repeat(301);
        db.insert_session(&NewSession { user, provider: "idp", user_agent }, NOW)?;
        assert_eq!(db.sessions_of(user, NOW)?[0].user_agent, "🦦".repeat(300));
        Ok(())
    });
}

#[test]
fn a_search_has_no_wildcards_and_ignores_the_case_of_ascii_letters_only() {
    in_each_database(|db| {
        db.set_user_name(add_user(db, "ann")?, &"Émile Zola".parse()?)?;
        for (text, count) in [("zOLA", 1), ("Émile", 1), ("émile", 0), ("%", 0), ("z_la", 0)] {
            assert_eq!(db.search_users(text, 0, 10)?.len(), count, "{text}");
        }
        Ok(())
    });
}

#[test]
fn names_are_ordered_by_their_bytes() {
    in_each_database(|db| {
        for name in ["ab", "a_b", "a0", "a-b"] {
            db.insert_team(&name.parse()?, NOW)?;
        }
        let teams: Vec<String> = db.teams()?.iter().map(ToString::to_string).collect();
        assert_eq!(teams, ["a-b", "a0", "a_b", "ab"]);

        let wiki = add_wiki(db, "notes")?;
        let stored = proposal(add_user(db, "ann")?, &["é.md", "z.md", "a.md", "B.md"]);
        let found = db.proposal(wiki, db.insert_proposal(wiki, &stored, 0)?)?.unwrap();
        let paths: Vec<String> = found.files.into_iter().map(|file| file.path).collect();
        assert_eq!(paths, ["B.md", "a.md", "z.md", "é.md"]);
        Ok(())
    });
}

#[test]
fn a_watch_of_the_whole_wiki_is_listed_before_those_of_its_pages() {
    in_each_database(|db| {
        let wiki = add_wiki(db, "notes")?;
        let user = add_user(db, "ann")?;
        for (id, path) in [("page", Some("Plans".parse()?)), ("whole", None)] {
            let watch =
                Watch { id: id.into(), wiki, user, path, last_reported_commit: None, due_at: None };
            db.insert_watch(&watch)?;
        }
        let ids: Vec<String> = db.watches_of(user)?.into_iter().map(|watch| watch.id).collect();
        assert_eq!(ids, ["whole", "page"]);
        Ok(())
    });
}

#[test]
fn a_host_has_the_wikis_at_its_paths_but_not_those_of_a_longer_host() {
    in_each_database(|db| {
        let wiki = add_wiki(db, "notes")?;
        for name in ["example.com/notes", "example.com.example.org", "example.com-x.org"] {
            db.claim_domain(wiki, &name.parse()?, "proof")?;
            db.verify_domain(wiki, &name.parse()?)?;
        }
        db.claim_domain(wiki, &"example.com/unverified".parse()?, "proof")?;

        let found = db.wikis_at("example.com")?;
        let addresses: Vec<String> = found.iter().map(|(address, _)| address.to_string()).collect();
        assert_eq!(addresses, ["example.com/notes"]);
        Ok(())
    });
}
