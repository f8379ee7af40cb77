// A #fragment never reaches the server, so the sign-in form carries it along.
for (const field of document.querySelectorAll("[data-keep-fragment]")) {
  if (!field.value.includes("#")) field.value += location.hash;
}

// With one provider there is nothing to choose. Replacing the page keeps Back working.
for (const form of document.querySelectorAll("[data-go-straight]")) {
  location.replace(`${form.action}?${new URLSearchParams(new FormData(form))}`);
}
