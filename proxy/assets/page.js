// A #fragment never reaches the server, so the sign-in form carries it along.
for (const field of document.querySelectorAll("[data-keep-fragment]")) {
  if (!field.value.includes("#")) field.value += location.hash;
}
