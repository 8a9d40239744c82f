/* Usage: replay ISA CALLS RESULTS. Makes recorded calls of the library, with no Python.
 *
 * A call is its routine and its number of arrays, then each array's size, bytes an entry, and
 * bytes. A result is the status, then each array's bytes. All numbers are int64. */
#include <stdio.h>
#include <stdlib.h>

#include "spleaf.h"

int main(int argc, char **argv) {
  FILE *in = argc == 4 ? fopen(argv[2], "rb") : NULL, *out = in ? fopen(argv[3], "wb") : NULL;
  if (!out) return 2;
  for (int64_t call[2]; fread(call, sizeof call, 1, in);) {
    const size_t count = (size_t)call[1];
    spleaf_array *args = calloc(count + 1, sizeof *args);
    size_t *bytes = calloc(count + 1, sizeof *bytes);
    for (size_t k = 0; k < count; k++) {
      int64_t head[2];
      if (!fread(head, sizeof head, 1, in)) return 3;
      bytes[k] = (size_t)(head[0] * head[1]);
      args[k] = (spleaf_array){malloc(bytes[k] + 1), head[0]};
      if (fread(args[k].data, 1, bytes[k], in) != bytes[k]) return 3;
    }
    const int64_t status = spleaf_call(atoi(argv[1]), (int)call[0], args, call[1]);
    fwrite(&status, sizeof status, 1, out);
    for (size_t k = 0; k < count; k++) fwrite(args[k].data, 1, bytes[k], out), free(args[k].data);
    free(args), free(bytes);
  }
  return fclose(out);
}
