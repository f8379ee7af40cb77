//! Which pages link to which.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::reading::Listing;
use super::{More, Pagination, WikiCall};
use crate::markdown::page_path::PagePath;
use crate::web::operation::Operation;
use crate::wiki::Result;
use crate::wiki::reading::WikiReader;

#[derive(Deserialize, JsonSchema)]
pub struct GetLinks {
    /// The page's path. It need not exist: other pages may link to it all the same.
    path: String,
    #[serde(flatten)]
    pagination: Pagination,
}

#[derive(Serialize, JsonSchema)]
pub struct Links {
    path: String,
    links_to: Vec<String>,
    linked_from: Vec<String>,
    #[serde(flatten)]
    more: More,
}

impl Operation<WikiCall> for GetLinks {
    type Output = Links;

    async fn run(self, call: &WikiCall) -> Result<Links> {
        call.read(move |wiki| self.read(wiki)).await
    }
}

impl GetLinks {
    fn read(&self, wiki: &WikiReader<'_>) -> Result<Links> {
        let path = PagePath::parse(&self.path)?;
        let stem = wiki.style.stem(&path);
        let page = wiki.find(&path)?;
        let path = wiki.path_of_page_or_stem(page.as_ref(), &stem)?;
        let targets = match &page {
            Some(page) => wiki.index.targets_of(page)?,
            None => Vec::new(),
        };
        // One window applies to both lists.
        let window = self.pagination.window(wiki.consumer);
        let (targets, more_targets) = window.cut(targets);
        let (sources, more_sources) = window.cut(wiki.index.pages_linking_to(&stem)?);
        Ok(Links {
            path,
            links_to: targets.iter().map(|stem| wiki.style.display(stem)).collect(),
            linked_from: wiki.paths_of(&sources)?,
            more: More { next_offset: more_targets.next_offset.or(more_sources.next_offset) },
        })
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct GetGraph {}

#[derive(Serialize, JsonSchema)]
pub struct Graph {
    /// Every page, and every missing page that one links to.
    nodes: BTreeSet<String>,
    edges: Vec<Edge>,
}

#[derive(Serialize, JsonSchema)]
struct Edge {
    source: String,
    target: String,
}

impl Operation<WikiCall> for GetGraph {
    type Output = Graph;

    async fn run(self, call: &WikiCall) -> Result<Graph> {
        call.read(move |wiki| self.read(wiki)).await
    }
}

impl GetGraph {
    fn read(&self, wiki: &WikiReader<'_>) -> Result<Graph> {
        let mut nodes = BTreeSet::new();
        let mut edges = Vec::new();
        for page in wiki.index.pages()? {
            let source = wiki.path_of(&page)?;
            for stem in wiki.index.targets_of(&page)? {
                let target = wiki.style.display(&stem);
                nodes.insert(target.clone());
                edges.push(Edge { source: source.clone(), target });
            }
            nodes.insert(source);
        }
        Ok(Graph { nodes, edges })
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct FindOrphans {
    #[serde(flatten)]
    pagination: Pagination,
}

impl Operation<WikiCall> for FindOrphans {
    type Output = Listing;

    async fn run(self, call: &WikiCall) -> Result<Listing> {
        call.read(move |wiki| self.read(wiki)).await
    }
}

impl FindOrphans {
    fn read(&self, wiki: &WikiReader<'_>) -> Result<Listing> {
        let mut pages = wiki.index.orphans()?;
        // The front page needs no link to be found.
        pages.retain(|page| page.facts.stem != wiki.home);
        Listing::of(wiki, pages, self.pagination)
    }
}
