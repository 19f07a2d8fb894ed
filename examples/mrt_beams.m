function mrt_beams(folder)
% MRT for every draw that a sweep exported: a pattern for your own method. MATLAB or GNU Octave.
%
%   cobeam sweep examples/study.toml --out results --export-draws draws
%   octave --eval "addpath examples; mrt_beams draws"
%   cobeam sweep examples/study.toml --out results --beams octave-mrt=draws
%
% Each draws-P.mat holds one grid point. Q(k, j, :, :, d) is E[h h'] from station k to user j in
% draw d, and user j receives h' * w. It also has noise, power, outage, weights, antennas and beta.
% Where a station has several users, serving(j, d) is user j's station, counted from 0, and each
% user gets a beam.
  files = dir(fullfile(folder, 'draws-*.mat'));
  for f = 1:numel(files)
    given = load(fullfile(folder, files(f).name));
    [K, J, Nt, ~, draws] = size(given.Q);
    serving = repmat((1:J)', 1, draws);
    if isfield(given, 'serving')
      serving = given.serving + 1;
    end
    several = numel(unique(serving(:, 1))) < J;
    if several
      beams = zeros(J, Nt, draws);
    else
      beams = zeros(K, Nt, draws);
    end
    for d = 1:draws
      for j = 1:J
        k = serving(j, d);
        n = given.antennas(k);
        own = reshape(given.Q(k, j, 1:n, 1:n, d), n, n);
        if all(isfinite(own(:)))  % a drop that could not be read is NaN
          [vectors, values] = eig(own);
          [~, top] = max(real(diag(values)));
          row = k;
          if several
            row = j;
          end
          beams(row, 1:n, d) = sqrt(given.power(k)) * vectors(:, top);
        end
      end
    end
    tag = given.tag;  % lets cobeam check that these beams belong to these draws
    save('-v7', fullfile(folder, strrep(files(f).name, 'draws-', 'beams-')), 'beams', 'tag');
  end
end
