/* A library that only the plug-in's run path leads to. */
int depth(void) { return 2; }
