//! Stores and looks up pages, their links and their words.

use rusqlite::{Row, params};

use super::{Index, Result, bounds_below};
use crate::base::clock::Time;
use crate::markdown::links::Link;
use crate::store::{Json, Queries};

/// What is learned from a page's name and text.
pub struct PageFacts {
    pub file: String,
    /// The stem at which Otterwiki looks for a page of this file's name.
    pub stem: String,
    /// The page's title.
    pub name: String,
    pub category: Option<String>,
    pub tags: Vec<String>,
    /// The number of words after the front matter.
    pub words: u32,
    pub warnings: Vec<String>,
}

pub struct Page {
    pub id: i64,
    pub facts: PageFacts,
    pub changed_at: Time,
}

const SELECT_PAGES: &str =
    "SELECT pages.*, time FROM pages JOIN files USING (file) JOIN commits USING (number)";

pub struct ScoredPage {
    pub page_id: i64,
    pub score: f64,
}

impl Index {
    /// Adds a page. `title` and `body` are what search matches, and must be folded words with
    /// spaces between them.
    pub fn put_page(
        &self,
        page: &PageFacts,
        links: &[Link],
        title: &str,
        body: &str,
    ) -> Result<()> {
        let PageFacts { file, stem, name, category, tags, words, warnings } = page;
        let values = params![file, stem, name, category, Json(tags), words, Json(warnings)];
        let sql = "INSERT INTO pages VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)";
        let id = self.connection.insert(sql, values)?;
        for link in links {
            let sql = "INSERT OR IGNORE INTO links VALUES (?, ?, ?)";
            self.connection.run(sql, params![id, link.stem, link.is_page])?;
        }
        let sql = "INSERT INTO words (rowid, title, body) VALUES (?, ?, ?)";
        self.connection.run(sql, params![id, title, body])?;
        Ok(())
    }

    pub fn remove_page(&self, file: &str) -> Result<()> {
        let sql = "DELETE FROM pages WHERE file = ? RETURNING id";
        if let Some(id) = self.connection.one(sql, [file], |row| row.get::<_, i64>(0))? {
            self.connection.run("DELETE FROM links WHERE page = ?", [id])?;
            self.connection.run("DELETE FROM words WHERE rowid = ?", [id])?;
        }
        Ok(())
    }

    pub fn page(&self, id: i64) -> Result<Option<Page>> {
        self.connection.one(&format!("{SELECT_PAGES} WHERE pages.id = ?"), [id], read_page)
    }

    /// Returns the page that is stored in `file`.
    pub fn page_by_file(&self, file: &str) -> Result<Option<Page>> {
        self.connection.one(&format!("{SELECT_PAGES} WHERE file = ?"), [file], read_page)
    }

    /// Returns the page at `stem`. If several files have that stem, this is the one that Otterwiki
    /// shows, or else the first by name.
    pub fn page_by_stem(&self, stem: &str) -> Result<Option<Page>> {
        let sql =
            format!("{SELECT_PAGES} WHERE stem = ? ORDER BY file != stem || '.md', file LIMIT 1");
        self.connection.one(&sql, [stem], read_page)
    }

    pub fn pages(&self) -> Result<Vec<Page>> {
        self.connection.all(&format!("{SELECT_PAGES} ORDER BY stem, file"), [], read_page)
    }

    /// Returns the pages that no other page links to.
    pub fn orphans(&self) -> Result<Vec<Page>> {
        let sql = format!(
            "{SELECT_PAGES} WHERE NOT EXISTS
                 (SELECT 1 FROM links WHERE target = stem AND is_page AND page != pages.id)
             ORDER BY stem, file"
        );
        self.connection.all(&sql, [], read_page)
    }

    /// Returns the stems of the pages that `page` links to, whether they exist or not.
    pub fn targets_of(&self, page: &Page) -> Result<Vec<String>> {
        let sql = "SELECT target FROM links WHERE page = ? AND is_page ORDER BY target";
        self.connection.all(sql, [page.id], |row| row.get(0))
    }

    pub fn pages_linking_to(&self, stem: &str) -> Result<Vec<Page>> {
        let sql = format!(
            "{SELECT_PAGES} WHERE pages.id IN (SELECT page FROM links WHERE target = ? AND is_page)
             ORDER BY stem"
        );
        self.connection.all(&sql, [stem], read_page)
    }

    /// Returns the pages that link to `stem` or to anything below it.
    pub fn pages_linking_into(&self, stem: &str) -> Result<Vec<Page>> {
        let [low, high] = bounds_below(stem);
        let sql = format!(
            "{SELECT_PAGES} WHERE pages.id IN
                 (SELECT page FROM links WHERE target = ? OR (target > ? AND target < ?))
             ORDER BY stem"
        );
        self.connection.all(&sql, [stem, &low, &high], read_page)
    }

    /// Returns the folded words in the wiki that begin with `start`.
    pub fn words_starting(&self, start: &str) -> Result<Vec<String>> {
        // 1114111 is the highest code point.
        let sql =
            "SELECT term FROM temp.vocabulary WHERE term >= ?1 AND term < ?1 || char(1114111)";
        self.connection.all(sql, [start], |row| row.get(0))
    }

    /// Returns the id and the score of each page that matches an FTS5 query, the best first. A
    /// match in the title counts ten times as much as one in the body.
    pub fn matches(&self, query: &str) -> Result<Vec<ScoredPage>> {
        let sql = "SELECT rowid, -bm25(words, 10.0, 1.0) FROM words WHERE words MATCH ?";
        let mut found: Vec<ScoredPage> = self
            .connection
            .all(sql, [query], |row| Ok(ScoredPage { page_id: row.get(0)?, score: row.get(1)? }))?;
        found.sort_by(|page, other| other.score.total_cmp(&page.score));
        Ok(found)
    }
}

fn read_page(row: &Row<'_>) -> rusqlite::Result<Page> {
    let Json(tags) = row.get(5)?;
    let Json(warnings) = row.get(7)?;
    Ok(Page {
        id: row.get(0)?,
        facts: PageFacts {
            file: row.get(1)?,
            stem: row.get(2)?,
            name: row.get(3)?,
            category: row.get(4)?,
            tags,
            words: row.get(6)?,
            warnings,
        },
        changed_at: row.get(8)?,
    })
}
